// The mocha reporter inside Xen. replay.js shows its events on the host.
const { encode } = require('./lines');

module.exports = function reporter(runner) {
  const send = (event) => process.stdout.write(encode(event));
  for (const state of ['pass', 'fail', 'pending']) {
    runner.on(state, (test, error) => {
      const { message, stack } = error ?? {};
      send({ event: state, path: test.titlePath(), duration: test.duration, message, stack });
    });
  }
  runner.on('end', () => send({ event: 'end' }));
};
