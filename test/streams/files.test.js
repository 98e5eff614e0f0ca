// Runs on Xen too, with two domains.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { hash, pattern } = require('../support/helpers');
const { world } = require('../support/world');

const MEBIBYTES = world.onXen ? 2 : 16;

describe('examples/file-transfer.js', () => {
  it(`moves ${MEBIBYTES} MiB from a domU to dom0 and back`, async () => {
    const [guest, dom0, peer] = [await world.there(), await world.here(), await world.peer()];
    const [original, copy, returned] = ['original', 'copy', 'returned'].map(world.file);
    await peer.run(
      ({ require, pattern }, file, size) => require('node:fs').writeFileSync(file, pattern(size)),
      original,
      MEBIBYTES << 20,
    );
    const transfer = async (from, to, source, target) => {
      const port = String(world.port());
      const run = (place, role, other, file) =>
        place.run('node', ['examples/file-transfer.js', role, String(other.id), port, file]);
      const results = await Promise.all([
        run(from, 'send', to, source),
        run(to, 'receive', from, target),
      ]);
      assert.deepEqual(
        results.map(({ code, stderr }) => [code, stderr]),
        [
          [0, ''],
          [0, ''],
        ],
      );
    };

    const expected = hash(pattern(MEBIBYTES << 20));
    await transfer(guest, dom0, original, copy);
    assert.equal(hash(fs.readFileSync(copy)), expected);
    await transfer(dom0, guest, copy, returned);
    assert.equal(
      await peer.run(
        ({ require, hash }, file) => hash(require('node:fs').readFileSync(file)),
        returned,
      ),
      expected,
    );
  });
});
