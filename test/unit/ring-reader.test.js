const assert = require('node:assert/strict');

const fc = require('fast-check');

const { RingReader } = require('../../build/internals');
const { once } = require('../support/helpers');
const { world } = require('../support/world');

describe('a corrupt ring', () => {
  it('gives whole messages from inside the ring, or EBADMSG, and never a loop', () => {
    const word = fc.oneof(
      fc.nat(300),
      fc.nat(16).map((n) => n * 16),
      fc.integer(),
    );
    const property = fc.property(
      word,
      fc.array(word, { minLength: 64, maxLength: 64 }),
      (tx, body) => {
        const words = new Int32Array(16 + 64);
        words.set(body, 16);
        words[1] = tx;
        const reader = new RingReader(new Uint8Array(words.buffer), { domain: 0, port: 0 });
        try {
          while (reader.peek()) {
            assert.equal(reader.copyPooled().length, reader.length);
            reader.advance();
            assert.ok(reader.consumed < 256);
          }
          assert.equal(reader.rx, tx);
        } catch (error) {
          if (error.code !== 'EBADMSG') throw error;
        }
      },
    );
    fc.assert(property, { seed: 1, numRuns: 2000 });
  });

  it('closes its socket with an error, and does not pass for empty', async () => {
    const argo = await world.open();
    const socket = argo.createSocket({ partner: 0 });
    await socket.send('soon damaged', socket.address());
    const [inbox] = argo.state.inboxes;
    inbox.reader.words[16] = 5000;
    const [error] = await once(socket.on('message', assert.fail), 'error');
    assert.deepEqual([error.code, socket.closed], ['EBADMSG', true]);
  });
});
