const assert = require('node:assert/strict');

const fc = require('fast-check');

const { RingReader } = require('../../build/internals');
const { once, pattern } = require('../support/helpers');
const { world } = require('../support/world');

describe('a corrupt ring', () => {
  it('gives whole messages from inside the ring, or EBADMSG, and never a loop', () => {
    const word = fc.oneof(
      fc.nat(300),
      fc.nat(16).map((n) => n * 16),
      fc.integer(),
    );
    let messages = 0;
    const property = fc.property(
      word,
      fc.array(word, { minLength: 64, maxLength: 64 }),
      (tx, body) => {
        const words = new Int32Array(16 + 64);
        words.set(body, 16);
        words[1] = tx;
        const reader = new RingReader(new Uint8Array(words.buffer), { domain: 0, port: 0 });
        const twice = Buffer.from(Int32Array.from([...body, ...body]).buffer);
        try {
          while (reader.peek()) {
            const start = reader.rx + 16;
            assert.equal(reader.length, body[reader.rx / 4] - 16);
            assert.deepEqual(reader.copyPooled(), twice.subarray(start, start + reader.length));
            messages++;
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
    assert.ok(messages > 100);
  });

  it('is told from a sound one, whose bytes come out as they went in, also across its end', () => {
    const SIZE = 8192;
    const length = fc.oneof(fc.nat(130), fc.nat(SIZE - 32));
    const property = fc.property(fc.array(length, { minLength: 8 }), (lengths) => {
      const memory = Buffer.alloc(64 + SIZE, 0).fill(0xee, 64);
      const reader = new RingReader(memory, { domain: 0, port: 0 });
      let tx = 0;
      const copies = lengths.map((size, seed) => {
        const head = Buffer.from(Uint32Array.of(16 + size, seed, 3, 9).buffer);
        for (const [i, byte] of Buffer.concat([head, pattern(size, seed)]).entries())
          memory[64 + ((tx + i) % SIZE)] = byte;
        memory.writeUInt32LE((tx = (tx + 16 + ((size + 15) & ~15)) % SIZE), 4);
        assert.ok(reader.peek());
        assert.deepEqual([reader.fromPort, reader.fromDomain, reader.type], [seed, 3, 9]);
        const copy = reader.copyPooled();
        const skip = Math.min(size, 8);
        assert.deepEqual(reader.copyTo(Buffer.alloc(size - skip), skip), copy.subarray(skip));
        reader.advance();
        assert.ok(!reader.peek());
        return copy;
      });
      assert.deepEqual(copies, lengths.map(pattern));
    });
    fc.assert(property, { seed: 2, numRuns: 100 });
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
