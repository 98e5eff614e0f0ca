// Runs on Xen too, with two domains.
const assert = require('node:assert/strict');

const { hash, until } = require('../support/helpers');
const { usePair } = require('../support/pair');
const { protocols } = require('../support/protocols');

describe('unmodified protocols over streams', () => {
  const pair = usePair();

  for (const [name, { serve, expected }] of Object.entries(protocols)) {
    it(`${name}, as client and server`, async () => {
      const server = await pair.listen(serve());
      const call = ({ argo, require }, name, to) =>
        require('./protocols').protocols[name].call(argo, to);
      const brief = (answer) => (answer.length > 100 ? `${answer.length} ${hash(answer)}` : answer);
      assert.deepEqual(
        (await pair.peer.run(call, name, pair.back)).map(brief),
        expected.map(brief),
      );
      await until(
        () => new Promise((resolve) => server.getConnections((_, count) => resolve(count === 0))),
      );
    });
  }
});
