const os = require('node:os');
const { parseArgs } = require('node:util');

/** [--only PATTERN] [--rounds N] [--seconds N] */
function readOptions(seconds) {
  const option = (value) => ({ type: 'string', default: String(value) });
  const { values } = parseArgs({
    options: { only: option('.'), rounds: option(5), seconds: option(seconds) },
  });
  return { only: values.only, rounds: Number(values.rounds), seconds: Number(values.seconds) };
}

function describeMachine() {
  return `${os.availableParallelism()} cores of ${os.cpus()[0].model}, Node ${process.version}`;
}

module.exports = { describeMachine, readOptions };
