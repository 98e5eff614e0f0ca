// Runs on Xen too, with one domain.
// Several processes and threads in one domain.
const assert = require('node:assert/strict');
const { Worker } = require('node:worker_threads');

const { listRings } = require('../..');
const { exists, listening, once, range, sleep, until } = require('../support/helpers');
const { world } = require('../support/world');

function mirror({ argo }, port) {
  const socket = argo.createSocket({ port, partner: argo.domain });
  socket.on('message', (data, from) => socket.send(data, from));
  return argo.state.hypervisor.signal.kind;
}

describe('sharing a domain', () => {
  let here, socket;

  async function start(ports) {
    const actors = [];
    for (const port of ports) {
      actors.push(await here.actor());
      assert.notEqual(await actors.at(-1).run(mirror, port), 'polling');
    }
    return actors;
  }

  /** Each round comes after a pause, so that both sides have to be woken. */
  async function assertAnswers(...ports) {
    if (!socket) {
      const argo = await world.open();
      socket = argo.createSocket({ partner: argo.domain });
    }
    for (const port of [...ports, ...ports, ...ports]) {
      await sleep(30);
      socket.send(`to ${port}`, { ...socket.address(), port });
      assert.equal(String((await once(socket, 'message'))[0]), `to ${port}`);
    }
  }

  beforeEach(async () => {
    // A guest would poll, and it is the sharing of the interrupt that can go wrong.
    process.env.XEN_ARGO_WAKE_UPS = 'interrupt';
    world.after(() => delete process.env.XEN_ARGO_WAKE_UPS);
    here = await world.here();
    socket = undefined;
  });

  it('all are woken while the first is busy, stopped or killed', async () => {
    const [first] = await start([1, 2]);
    await assertAnswers(1, 2);
    // It hangs in its listener, with the interrupt just taken.
    await first.run(({ argo }) => {
      argo.createSocket({ port: 3, partner: argo.domain }).on('message', () => {
        for (;;);
      });
    });
    await socket.send('hang', { ...socket.address(), port: 3 });
    await assertAnswers(2);
    first.signal('SIGSTOP');
    await assertAnswers(2);
    await first.kill();
    await assertAnswers(2);
  });

  it('a newcomer is woken though the only other process hangs with the interrupt taken', async () => {
    const first = await here.actor();
    await first.run(({ argo, require }) => {
      const own = argo.createSocket({ partner: argo.domain });
      own.on('message', () => require('node:child_process').execSync('kill -STOP $PPID'));
      setTimeout(() => own.send('', own.address()), 100);
    });
    await until(() =>
      /\) T /.test(require('node:fs').readFileSync(`/proc/${first.pid}/stat`, 'utf8')),
    );
    await start([2]);
    await assertAnswers(2);
  });

  it('worker threads are woken too', async () => {
    const source = (options, port) =>
      `require(${JSON.stringify(require.resolve('../..'))}).open(${JSON.stringify(options)}).then((argo) =>
        require('node:worker_threads').parentPort.postMessage((${mirror})({ argo }, ${port})))`;
    const options = await world.options();
    const workers = [1, 2].map((port) => new Worker(source(options, port), { eval: true }));
    for (const worker of workers) world.after(() => worker.terminate());
    await Promise.all(workers.map((worker) => once(worker, 'message')));
    await assertAnswers(1, 2);
    await workers[0].terminate();
    await assertAnswers(2);
  });

  it("a live owner's port is in use, and a dead one's is free", async () => {
    const argo = await world.open();
    const [owner] = await start([1]);
    const at = { port: 1, partner: argo.domain };
    assert.throws(() => argo.createSocket(at), { code: 'EADDRINUSE' });
    await assert.rejects(listening(argo.createServer(), at), { code: 'EADDRINUSE' });
    await assertAnswers(1);
    await owner.kill();
    assert.equal(argo.createSocket(at).port, 1);
  });

  it("a running process reclaims a dead one's rings unasked", async () => {
    const argo = await world.open();
    const [owner] = await start([1]);
    const options = await world.options();
    assert.deepEqual(
      listRings(options).map(({ port, pid, alive }) => [port, pid, alive]),
      [[1, owner.pid, true]],
    );
    await owner.kill();
    await until(() => listRings(options).length === 0);
    assert.equal(exists(argo, { domain: argo.domain, port: 1 }), false);
  });

  it('blocked senders of different sizes all get through', async () => {
    const argo = await world.open();
    const ring = argo.registerRing({ port: 1, partner: argo.domain, size: 4096 });
    const senders = await Promise.all(range(2).map(() => here.actor()));
    const send = async ({ argo }, size) => {
      const own = argo.createSocket({ partner: argo.domain });
      for (let i = 0; i < 20; i++)
        await own.send(Buffer.alloc(size), { domain: argo.domain, port: 1 });
    };
    const sent = Promise.all([
      senders[0].run(send, 4000),
      senders[1].run(send, 1500),
      send({ argo }, 300),
    ]);
    let bytes = 0;
    for await (const { data } of ring) {
      if ((bytes += data.length) === 20 * 5800) break;
      await sleep(2);
    }
    await sent;
    assert.equal(ring.read(), null);
  });
});
