// Runs on Xen too, with two domains.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { exists, once, outcome } = require('../support/helpers');
const { INTERNALS, world } = require('../support/world');

const ARGO_OP = 39;

// These travel as text.

/**
 * Opens a socket and a server. On a bus the peers see a death for themselves, so there a journal
 * stands in for Xen's rings: its file shows whether the addon's handler has tried the call.
 */
async function hold(require, port, file) {
  const { addon, library } = require('../../build/internals');
  const argo = await library.open();
  argo.createSocket({ port, partner: 0 }).on('message', () => {});
  await new Promise((done) => argo.createServer().listen({ port: port + 1, partner: 0 }, done));
  if (!file) return;
  const fd = require('node:fs').openSync(file, 'r+');
  const journal = (globalThis.journal = new (addon().Journal)());
  journal.open(fd, fd, 4096);
  journal.undoOnSignal(0, 64, -2, 39, 2, [128, 8]);
}

function holdHere({ require }, source, ...args) {
  return (0, eval)(`(${source})`)(require, ...args);
}

function holdInWorker({ kept, once, require }, source, ...args) {
  const main = `const { parentPort, workerData } = require('node:worker_threads');
    const from = require('node:module').createRequire(workerData.from);
    (${source})(from, ...workerData.args).then(() => parentPort.postMessage(0))`;
  const workerData = { from: require.resolve('./helpers'), args };
  kept.worker = new (require('node:worker_threads').Worker)(main, { eval: true, workerData });
  return once(kept.worker, 'message');
}

function block() {
  process.stderr.write('blocked');
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
}

function listenOnce({ kept, once }) {
  kept.heard = once(process, 'SIGTERM');
}

/** As signal-exit does: if nobody else listens, it steps aside and raises the signal again. */
function raiseAgain() {
  process.on('SIGTERM', function listener() {
    if (process.listenerCount('SIGTERM') > 1) return;
    process.off('SIGTERM', listener);
    process.kill(process.pid, 'SIGTERM');
    process.exit(7);
  });
}

describe('a process that dies of a signal', () => {
  let place, argo, victim, to, file;

  // Any other process of ours in that domain would reclaim the rings.
  before(async () => (place = await world.createDomain()));
  after(() => place?.destroy());
  beforeEach(async () => {
    argo = await world.open();
    to = { domain: place.id, port: world.port() };
    world.port();
    victim = await place.actor({ library: INTERNALS, env: { XEN_ARGO_TEST_NO_HANDLE: '1' } });
    if (world.onXen) return;
    file = world.file('journal');
    // The second entry's result says that its call has not been made.
    fs.writeFileSync(file, Buffer.alloc(4096).fill(1, 72, 73));
  });

  const open = (how = holdHere) => victim.run(how, String(hold), to.port, file);
  const hasRings = () => (file ? fs.readFileSync(file)[64] !== ARGO_OP : exists(argo, to));

  async function diesOf(signal) {
    assert.equal(hasRings(), true);
    victim.signal(signal);
    assert.deepEqual([await victim.exited, hasRings(), exists(argo, to)], [signal, false, false]);
  }

  it('has its streams reset, its datagrams refused and its ports free', async () => {
    await open();
    const stream = argo.connect({ ...to, port: to.port + 1 }).resume();
    const ended = outcome(stream);
    await once(stream, 'connect');
    await diesOf('SIGTERM');
    await assert.rejects(argo.createSocket({ partner: to.domain }).send('lost', to), {
      code: 'ECONNREFUSED',
    });
    assert.equal(await ended, 'ECONNRESET');
    victim = await place.actor();
    await open();
  });

  it('gives up its rings while its event loop is blocked', async () => {
    await open();
    victim.run(block);
    await once(victim.child.stderr, 'data');
    await diesOf('SIGINT');
  });

  it("gives up a worker's rings", async () => {
    await open(holdInWorker);
    await diesOf('SIGHUP');
  });

  it('still dies of it after the only worker that had the addon has ended', async () => {
    await open(holdInWorker);
    await victim.run(({ kept }) => kept.worker.terminate());
    victim.signal('SIGTERM');
    assert.equal(await victim.exited, 'SIGTERM');
  });

  for (const when of ['before', 'after']) {
    it(`keeps them while it has a listener that was added ${when} open(), and no longer`, async () => {
      if (when === 'after') await open();
      await victim.run(listenOnce);
      if (when === 'before') await open();
      victim.signal('SIGTERM');
      await victim.run(({ kept }) => kept.heard);
      await diesOf('SIGTERM');
    });
  }

  it('gives them up if a listener raises the signal again', async () => {
    await victim.run(raiseAgain);
    await open();
    await diesOf('SIGTERM');
  });
});
