const assert = require('node:assert/strict');

const { ByteQueue } = require('../../build/internals');
const { pattern, seeded } = require('../support/helpers');

describe('the queue of bytes', () => {
  it('gives back what went in, however that is cut, and what it has handed out stays intact', () => {
    const source = pattern(400_000);
    for (let seed = 1; seed <= 40; seed++) {
      const random = seeded(seed);
      const queue = new ByteQueue(random(2) * 8192);
      let [pushed, dropped, front] = [0, 0];
      while (dropped < source.length) {
        const piece = Buffer.from(
          source.subarray(pushed, pushed + random([9, 5000, 70_000][random(3)])),
        );
        pushed += piece.length;
        if (random(2)) queue.keep(piece);
        else (queue.copy(piece), piece.fill(0));
        assert.equal(queue.size, pushed - dropped);
        if (!front) front = queue.front(1 + random(100_000));
        else if (random(2)) {
          assert.ok(
            Buffer.concat(front.parts).equals(source.subarray(dropped, dropped + front.size)),
          );
          const count = random(2) ? front.size : random(front.size + 1);
          queue.drop(count);
          [dropped, front] = [dropped + count, undefined];
        }
      }
    }
  });
});
