// Many streams at once, while the daemon is killed again and again.
const assert = require('node:assert/strict');

const { startDaemon } = require('../support/daemon');
const { listening, pattern, range, seeded, sleep, until } = require('../support/helpers');
const { world } = require('../support/world');

const { KILLS = 2 } = process.env;

describe('streams through a daemon that dies', () => {
  it('are whole if they end, and otherwise fail with only sound data', async function () {
    this.timeout(30_000 * KILLS);
    const random = seeded(1);
    const bus = await world.bus();
    const web = await bus.open(5);
    const daemon = await startDaemon(world.softwarePlace(bus, 0));
    const argo = await daemon.open();
    const source = pattern(1 << 20);
    const tally = { whole: 0, failed: 0, wrong: [] };

    /** Each end sends a length and then so many bytes, and reads in fits and starts. */
    function exchange(stream) {
      const size = random([100, 70_000, source.length][random(3)]);
      const chunks = [];
      stream.write(Buffer.from(Uint32Array.of(size).buffer));
      for (let at = 0, end; at < size; at = end) {
        end = Math.min(size, at + 1 + random([3000, 300_000][random(2)]));
        stream.write(source.subarray(at, end));
      }
      stream.end().on('data', (chunk) => {
        chunks.push(chunk);
        if (random(8) === 0) setTimeout(() => stream.resume(), random(5), stream.pause());
      });
      let hasFailed = false;
      stream.on('error', () => (hasFailed = true));
      return new Promise((resolve) => stream.on('close', resolve)).then(() => {
        const all = Buffer.concat(chunks);
        const data = all.subarray(4);
        const isWhole = all.length >= 4 && data.length === all.readUInt32LE();
        const isSound = data.equals(source.subarray(0, data.length));
        if (!isSound || (!isWhole && (stream.readableEnded || !hasFailed)))
          tally.wrong.push(all.length);
        tally[isWhole ? 'whole' : 'failed']++;
      });
    }

    const port = world.port();
    const options = { allowHalfOpen: true, port };
    await listening(argo.createServer(options, exchange), { port, partner: 5 });
    await listening(web.createServer(options, exchange), { port, partner: 0 });
    let goesOn = true;
    const callers = range(24).map(async (i) => {
      const [from, domain] = i % 2 ? [argo, 5] : [web, 0];
      while (goesOn)
        await exchange(from.connect({ ...options, domain, wait: 10_000, connectTimeout: 1000 }));
    });
    for (let kills = 0; kills <= KILLS; kills++) {
      const before = tally.whole;
      await until(() => tally.whole > before + 60);
      if (kills === Number(KILLS)) break;
      await daemon.kill(kills % 2 ? 'SIGTERM' : 'SIGKILL');
      await sleep(random(20));
      await daemon.start();
    }
    goesOn = false;
    await Promise.all(callers);
    assert.deepEqual(tally.wrong, []);
    assert.ok(tally.failed > 0);
  });
});
