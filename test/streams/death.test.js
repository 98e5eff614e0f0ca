// Runs on Xen too, with two domains.
const assert = require('node:assert/strict');

const { listening, once, outcome, readAll, sleep, until } = require('../support/helpers');
const { echo, usePair } = require('../support/pair');
const { world } = require('../support/world');

describe('dying peers', () => {
  const pair = usePair();

  it("an idle stream ends when its peer's ring goes without a word", async () => {
    await pair.serve((stream) => stream.on('error', () => {}));
    const ended = outcome((await pair.connected()).resume());
    await pair.peer.run(({ argo }) => argo.state.inboxes.forEach((inbox) => inbox.close()));
    assert.equal(await ended, 'ECONNRESET');
  });

  it('keep-alive finds a process that is gone or frozen, and spares one that is idle', async () => {
    await pair.serve(echo);
    const keepAliveTimeout = world.onXen ? 2000 : 1000;
    const stream = await pair.connected({
      keepAlive: true,
      keepAliveInitialDelay: 1,
      keepAliveTimeout,
    });
    const ended = outcome(stream.resume());
    await sleep(keepAliveTimeout + 500);
    stream.write('still here');
    await once(stream, 'data');
    pair.peer.signal('SIGSTOP');
    assert.equal(await ended, 'ETIMEDOUT');

    pair.peer.signal('SIGCONT');
    const second = outcome((await pair.connected({ keepAlive: true })).resume());
    await pair.peer.kill();
    // On Xen the ring lingers. On software it goes with its process.
    assert.equal(await second, world.onXen ? 'ETIMEDOUT' : 'ECONNRESET');
  });

  it('a guest destroyed in mid-transfer gives errors and no hang, and the next is served', async () => {
    const { argo, back } = pair;
    const doomed = await world.newDomain({ type: process.env.XEN_ARGO_TEST_DOOMED });
    const guest = await doomed.actor();
    const outcomes = [];
    let received = 0;
    const onStream = (stream) => {
      outcomes.push(outcome(stream));
      stream.on('data', (data) => (received += data.length)).pipe(stream);
    };
    await listening(argo.createServer(onStream), {
      port: back.port,
      partner: [doomed.id, pair.to.domain],
    });
    await listening(argo.createServer(echo), { port: 1, partner: 'any' });
    const socket = argo.createSocket({ partner: doomed.id });
    await guest.run(async ({ argo, kept, once }, to) => {
      kept.ring = argo.registerRing({ port: 2, partner: 0, size: 48 });
      await once(argo.connect(to), 'connect');
      const busy = argo.connect(to).resume();
      const write = () => busy.write(Buffer.alloc(65536), write);
      write();
    }, back);
    const to = { domain: doomed.id, port: 2 };
    await socket.send('fills it', to);
    const blocked = socket.send('waits', to).catch((error) => error.code);
    await until(() => received > 1 << 20);

    await doomed.destroy();
    assert.deepEqual(await Promise.all(outcomes), ['ECONNRESET', 'ECONNRESET']);
    // While Xen takes a domain apart it has no Argo, and then it has no id.
    assert.match(await blocked, /^(ESRCH|ENODEV|ECONNREFUSED)$/);
    await until(() => socket.send('', to).catch((error) => error.code === 'ESRCH'));
    await socket.close();

    const call = async ({ argo, readAll }, to) =>
      String(await readAll(argo.connect(to).end('hello')));
    assert.equal(await pair.peer.run(call, back), 'hello');
    const newcomer = await (await world.newDomain()).actor();
    assert.equal(await newcomer.run(call, { domain: 0, port: 1 }), 'hello');
  });

  it('a peer that exits resets its streams at once', async () => {
    await pair.serve((stream) => stream.write('bye', () => process.exit()));
    await assert.rejects(readAll(pair.connect()), { code: 'ECONNRESET', message: /peer reset/ });
    await pair.peer.exited;
  });
});
