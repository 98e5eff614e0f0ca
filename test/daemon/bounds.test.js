// No user and no guest can starve another, or stop the daemon.
const assert = require('node:assert/strict');
const fs = require('node:fs');
const { mock } = require('node:test');

const { ALLOW_ALL, frame, startDaemon } = require('../support/daemon');
const { listening, once, range, readAll, sleep, thrown, until } = require('../support/helpers');
const { Quotas, Relay, scheduler } = require('../../build/internals');
const { world } = require('../support/world');

const asRoot = process.getuid() === 0 ? it : (title) => it.skip(`${title} (SKIPPED: needs root)`);
const echo = (stream) => stream.on('error', () => {}).pipe(stream);

describe("the daemon's quotas", () => {
  const takeAll = (take) => {
    let count = 0;
    while (!thrown(take)) count++;
    return count;
  };

  it('give each user three quarters of what the others have left, and take it back', () => {
    const quotas = new Quotas({ rings: 64 });
    const refunds = [];
    const counts = [1, 2, 3].map((uid) =>
      takeAll(() => refunds.push(quotas.accountOf(uid).take({ rings: 1 }, 'bind'))),
    );
    assert.deepEqual(counts, [48, 12, 3]);
    for (const refund of refunds) refund();
    assert.deepEqual([quotas.used.rings, quotas.accounts.size], [0, 0]);
  });

  it("give each guest three quarters of what the others have left of a user's streams", () => {
    const account = new Quotas({ streams: 64 }).accountOf(1);
    assert.deepEqual(
      [5, 6].map((domain) => takeAll(() => assert.ok(account.takeCall(domain)))),
      [36, 9],
    );
  });

  it('charge a port for the largest ring that it has had, and heed what the domain has left', () => {
    const quotas = new Quotas({}, () => ({ pages: 400 }));
    const account = quotas.accountOf(1);
    const take = (pages) =>
      account.takeRing({ port: 1, partner: 5, size: pages * 4096 - 64 }, 'listen');
    const refunds = [take(1), take(200), take(2)];
    assert.deepEqual([quotas.used.rings, quotas.used.pages], [1, 200]);
    assert.throws(() => take(500), /at most 450 pages/);
    for (const refund of refunds) refund();
    assert.equal(quotas.accounts.size, 0);
  });

  it('evict from the user who holds most, when all together hold too much', () => {
    const quotas = new Quotas({});
    const evicted = [];
    for (const [uid, mebibytes] of [50, 63, 50, 50, 50].entries()) {
      const account = quotas.accountOf(uid);
      account.take({ connections: 1 }, 'open');
      const holder = { domain: 5, evict: () => (evicted.push(uid), account.hold(holder, 0)) };
      account.hold(holder, mebibytes << 20);
    }
    assert.deepEqual([evicted, quotas.bytes], [[1], 200 << 20]);
  });
});

describe('what a client has left behind in the daemon', () => {
  it('goes on to a slow peer, and is dropped only when that takes nothing', () => {
    const every = mock.method(scheduler, 'every', () => ({ cancel() {} }));
    world.after(() => every.mock.restore());
    const closings = [];
    const channel = {
      remote: { domain: 5 },
      write: (_, size) => ((channel.unsent = size), false),
      setReading() {},
      close: (how) => closings.push(how),
    };
    const relay = new Relay({ account: { hold() {} }, gate: { forget() {} } });
    const nothing = () => {};
    relay.adopt(channel, nothing, nothing);
    relay.answer();
    for (let i = 0; i < 8; i++) relay.outbound.keep(Buffer.alloc(65_536));
    relay.leave('end');

    // At each look a whole write has gone, so the same amount is unsent as before.
    const [, look] = every.mock.calls[0].arguments;
    for (let i = 0; i < 3; i++) (relay.onWritten(), look());
    assert.deepEqual(closings, []);
    look();
    assert.deepEqual(closings, ['abort']);
  });
});

describe('the daemon, with a greedy client or guest,', () => {
  let bus, daemon, port;
  const guests = {};
  before(async () => {
    bus = await require('xen-argo/testing').createBus();
    for (const id of [5, 6]) guests[id] = await bus.open(id);
    // That leaves it 100 descriptors for connections.
    const wrapper = ['sh', '-c', 'ulimit -n 400 && exec "$@"', 'sh'];
    daemon = await startDaemon(world.softwarePlace(bus, 0), ALLOW_ALL, { lasting: true, wrapper });
  });
  after(async () => (await daemon.stop(), bus.close()));
  beforeEach(() => (port = world.port()));

  const asAnotherUser = async (action) => {
    const actor = await daemon.actor({ wrapper: ['setpriv', '--reuid', '4242'] });
    return actor.run(action, port);
  };
  const bindOne = ({ argo }, port) => argo.createSocket({ port, partner: 5 }).port;

  async function serveIn(id, handler) {
    const server = await listening(guests[id].createServer(handler), { port, partner: 0 });
    world.after(() => server.close());
  }

  for (const [what, partner, ringSize, most] of [
    ['rings', 'any', 1024, 90],
    ['pages', 'any', 8 << 20, 12288],
    ['pages of buffers', 5, 8 << 20, 98304],
  ]) {
    asRoot(`leaves ${what} for another user`, async () => {
      const argo = await daemon.open();
      let error;
      while (!(error = thrown(() => argo.createSocket({ partner, ringSize }))));
      assert.match(
        error.message,
        RegExp(`ENOSPC: the daemon gives user 0 at most ${most} ${what}`),
      );
      assert.equal(await asAnotherUser(bindOne), port);
    });
  }

  asRoot('leaves connections for another user', async () => {
    const answers = [];
    for (let i = 0; i < 90; i++) daemon.call('').on('data', (data) => answers.push(String(data)));
    await until(() => answers.length >= 15);
    assert.match(answers[0], /^ERR EMFILE the daemon gives user 0 at most 75 connections/);
    assert.equal(await asAnotherUser(bindOne), port);
  });

  it('bounds what a stopped client is sent, at the cost of the guest that sends most', async () => {
    const actor = await daemon.actor();
    await actor.run(async ({ argo, kept, listening }, port) => {
      kept.errors = [];
      const serve = (stream) =>
        stream.on('error', ({ code }) => kept.errors.push([stream.remoteDomain, code])).resume();
      await listening(argo.createServer(serve), { port, partner: [5, 6] });
    }, port);
    const connect = (id) => guests[id].connect({ domain: 0, port }).on('error', () => {});
    const [modest, ...greedy] = [connect(6), ...range(300).map(() => connect(5))];
    world.after(() => [modest, ...greedy].forEach((stream) => stream.destroy()));
    await Promise.all([modest, ...greedy].map((stream) => once(stream, 'connect')));
    actor.signal('SIGSTOP');
    const data = Buffer.alloc(2 << 20);
    for (const stream of [modest, ...greedy]) stream.write(data);
    await until(() => greedy.some((stream) => stream.destroyed));
    actor.signal('SIGCONT');
    await until(() => modest.writableLength === 0);
    const errors = await actor.run(({ kept, until }) =>
      until(() => kept.errors.length && kept.errors),
    );
    assert.deepEqual([...new Set(errors.map(String))], ['5,ENOBUFS']);
    assert.equal(modest.destroyed, false);
  });

  it('hangs up on a client that writes beyond its credit, and says why', async () => {
    await serveIn(5, (stream) => stream.on('error', () => {}));
    const client = daemon.call(
      Buffer.concat([Buffer.from('HELLO 2\n'), frame(10, 1, 0, { domain: 5, port })]),
    );
    await until(() => client.answer().includes('"serial"'));
    for (let i = 0; i < 40; i++) client.write(frame(1, 1, 0, Buffer.alloc(128 << 10)));
    await until(() => client.answer().includes('it ignored its credit') || client.destroyed);
    await client.outcome;
    await serveIn(6, echo);
    assert.equal(
      String(await readAll((await daemon.open()).connect({ domain: 6, port }).end('.'))),
      '.',
    );
  });

  it('stops reading the requests of a client that reads no answers', async () => {
    const client = daemon.call('HELLO 2\n').pause();
    const requests = Buffer.concat(Array(4096).fill(frame(22, 5, 1)));
    for (let i = 0; i < 32; i++) client.write(requests);
    const cpuTime = () =>
      fs
        .readFileSync(`/proc/${daemon.running.child.pid}/stat`, 'utf8')
        .split(' ')
        .slice(13, 15)
        .join();
    for (let before; before !== (before = cpuTime());) await sleep(200);
    assert.ok(client.writableLength > 0);
    assert.equal((await daemon.open()).createSocket({ port, partner: 5 }).port, port);
  });
});
