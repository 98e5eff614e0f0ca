// The thread that watches rings. `npm run test:sanitize` runs this under ThreadSanitizer too.
const assert = require('node:assert/strict');
const fs = require('node:fs');
const { Worker } = require('node:worker_threads');

const { once, range, sleep, until } = require('../support/helpers');
const { world } = require('../support/world');

const INTERNALS = require.resolve('../../build/internals');

/** It also travels as text. `naps` are pairs of microseconds and a count. */
function watching(internals, naps, onChange) {
  const { File, map, open, RingWatcher, unmap } = require(internals).addon();
  const watcher = new RingWatcher(new Uint8Array(Uint32Array.from(naps).buffer), onChange);
  const addRing = () => {
    const file = new File(open('/dev/zero', require('node:fs').constants.O_RDWR));
    const memory = map(file.fd, 0, 4096, false);
    file.close();
    if (watcher.add(memory, 1) !== 0) throw new Error('it is not watched');
    return new Int32Array(memory);
  };
  return { watcher, addRing, unmap };
}

const threads = () => fs.readdirSync('/proc/self/task').length;

describe('the ring watcher', () => {
  let calls;
  function start(naps = [50, 0]) {
    calls = 0;
    const tools = watching(INTERNALS, naps, () => calls++);
    world.after(() => tools.watcher.close());
    return tools;
  }

  it('calls back once for each arming, and only for a change since then', async () => {
    const { watcher, addRing } = start();
    const [, ring] = [addRing(), addRing()];
    Atomics.store(ring, 1, 16);
    watcher.arm();
    Atomics.store(ring, 0, 1);
    assert.equal(await sleep(30).then(() => calls), 0);
    Atomics.store(ring, 1, 32);
    await until(() => calls === 1);
    Atomics.store(ring, 1, 48);
    assert.equal(await sleep(30).then(() => calls), 1);
  });

  it('naps longer in a silence, until it is hurried', async () => {
    const { watcher, addRing } = start([50, 2, 3_600_000_000, 0]);
    const ring = addRing();
    watcher.arm();
    await sleep(200);
    Atomics.store(ring, 1, 16);
    assert.equal(await sleep(30).then(() => calls), 0);
    watcher.hurry();
    await until(() => calls === 1);
  });

  it('has let go of each ring before that is unmapped', async () => {
    const { watcher, addRing, unmap } = start([1, 0]);
    const last = addRing();
    for (let i = 0; i < 3000; i++) {
      const ring = addRing();
      watcher.arm();
      watcher.hurry();
      unmap(ring.buffer);
    }
    Atomics.store(last, 1, 16);
    await until(() => calls === 1);
    watcher.close();
    unmap(last.buffer);
  });

  it('has let go of a ring before its journal empties the file beneath it', async () => {
    const { watcher } = start([1, 0]);
    const { File, Journal, map, open } = require(INTERNALS).addon();
    const path = world.file('record');
    fs.writeFileSync(path, Buffer.alloc(8192));
    const [file, journal] = [new File(open(path, fs.constants.O_RDWR)), new Journal()];
    world.after(() => file.close());
    const memory = map(file.fd, 4096, 4096, false);
    assert.deepEqual([watcher.add(memory, 1), journal.open(file.fd, file.fd, 4096)], [0, 0]);
    watcher.arm();
    journal.seal();
    assert.equal(journal.settle(), 0);
    // A look at that page would now be a SIGBUS.
    await sleep(30);
    assert.deepEqual([fs.statSync(path).size, calls], [0, 0]);
  });

  it('takes only a word inside memory that the addon has mapped', () => {
    const { watcher, addRing, unmap } = start();
    const { buffer } = addRing();
    assert.throws(() => watcher.add(new ArrayBuffer(8), 0), TypeError);
    assert.deepEqual([watcher.add(buffer, 1024), watcher.add(buffer, 1)], [-22, -16]);
    unmap(buffer);
    assert.equal(watcher.add(buffer, 1), -9);
  });

  const BUSY = `const { watcher, addRing } = (${watching})(${JSON.stringify(INTERNALS)}, [1, 0], again);
    const ring = addRing();
    function again() { watcher.arm(); Atomics.add(ring, 1, 16); }
    again();`;

  it('ends with a worker, however that ends', async () => {
    const before = threads();
    for (const i of range(9)) {
      const ending = ['', 'setTimeout(process.exit, 5)', 'setInterval(() => {}, 1000)'][i % 3];
      const say = "require('node:worker_threads').parentPort.postMessage(0)";
      const worker = new Worker(`${BUSY}; ${say}; ${ending}`, { eval: true });
      if (i % 3 === 2) worker.once('message', () => worker.terminate());
      await once(worker, 'exit');
    }
    await until(() => threads() <= before);
  });

  it('keeps no process alive, and does not mind process.exit()', async () => {
    for (const ending of ['process.exitCode = 7', 'setTimeout(process.exit, 20, 7)']) {
      const { code, stderr } = await (await world.here()).run('node', ['-e', `${BUSY}; ${ending}`]);
      assert.deepEqual([code, stderr], [7, '']);
    }
  });
});
