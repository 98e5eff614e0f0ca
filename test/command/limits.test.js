// Clients that leave, domains that ask for too much, and running out of descriptors.
const assert = require('node:assert/strict');
const { spawnSync } = require('node:child_process');
const fs = require('node:fs');
const net = require('node:net');

const { startCli, startShell } = require('../support/cli');
const { listening, once, outcome, range, readAll, until } = require('../support/helpers');
const { echo } = require('../support/pair');
const { world } = require('../support/world');

describe("xen-argo's limits", () => {
  let bus, dom0, guest;
  beforeEach(async () => {
    bus = await world.bus();
    [dom0, guest] = [0, 1].map((id) => world.softwarePlace(bus, id));
  });
  const descriptors = ({ child }) => fs.readdirSync(`/proc/${child.pid}/fd`);
  const sockets = (running) =>
    descriptors(running).filter((fd) =>
      fs.statSync(`/proc/${running.child.pid}/fd/${fd}`, { throwIfNoEntry: false })?.isSocket(),
    ).length;
  async function echoOverTcp() {
    const server = net.createServer({ allowHalfOpen: true }, echo);
    world.after(() => server.close());
    return (await listening(server, { host: '127.0.0.1', port: 0 })).address().port;
  }
  /** A stream to port 1 of dom0 that has said hello. `served` is set when that comes back. */
  function call(argo) {
    const stream = argo.connect({ domain: 0, port: 1 }).on('error', () => {});
    stream.on('data', () => (stream.served = true)).write('hello');
    return stream;
  }
  const served = (streams) => streams.filter((stream) => stream.served).length;

  describe('proxy -w', () => {
    for (const kind of ['unix', 'tcp']) {
      it(`lets go of ${kind} clients that have left, but not of those that only ended`, async () => {
        const path = world.file('socket');
        const from = kind === 'unix' ? `unix:${path}` : 'tcp:0';
        const proxy = await startCli(guest, `proxy ${from} argo:0:80 -w`);
        const at = kind === 'unix' ? { path } : { host: '127.0.0.1', port: proxy.port };
        const idle = sockets(proxy);
        const clients = range(22).map(() => net.connect({ ...at, allowHalfOpen: true }));
        await until(() => sockets(proxy) === idle + 22);
        const answers = [clients.pop().end(), clients.pop().end('asks')].map(readAll);
        for (const client of clients) client.destroy();
        await until(() => sockets(proxy) === idle + 2);

        // The call for a client that was dropped a moment ago may still come, and is then reset.
        let wholeCalls = 0;
        const answer = (stream) =>
          readAll(stream).then(
            (request) => (wholeCalls++, stream.end(`got ${request}`)),
            (error) => assert.equal(error.code, 'ECONNRESET'),
          );
        (await bus.open(0))
          .createServer({ allowHalfOpen: true }, answer)
          .listen({ port: 80, partner: 1 });
        assert.deepEqual((await Promise.all(answers)).map(String), ['got ', 'got asks']);
        assert.equal(wholeCalls, 2);
      });
    }

    it('delivers what a client sent before it left, if the target comes up soon', async () => {
      const [from, to] = ['from', 'to'].map(world.file);
      await startCli(guest, `proxy unix:${from} unix:${to} -w`);
      const client = net.connect(from);
      await once(
        client.end('a record', () => client.destroy()),
        'close',
      );
      const server = await listening(net.createServer(), to);
      world.after(() => server.close());
      assert.equal(String(await readAll((await once(server, 'connection'))[0])), 'a record');
    });
  });

  it('proxy lets go of a client that left with both directions full', async () => {
    const [from, to] = ['from', 'to'].map(world.file);
    const server = await listening(net.createServer(echo), to);
    world.after(() => server.close());
    const proxy = await startCli(guest, `proxy unix:${from} unix:${to}`);
    const idle = sockets(proxy);
    const client = net.connect(from).pause();
    client.write(Buffer.alloc(8 << 20));
    const [target] = await once(server, 'connection');
    await until(() => target.writableNeedDrain && target.readableLength > 0);
    client.destroy();
    await until(() => sockets(proxy) === idle);
  });

  for (const [name, words] of Object.entries({
    exec: async () => 'exec -l -d any -k -p 1 --max-connections 4 cat',
    proxy: async () => `proxy --max-connections 4 argo:any:1 tcp:${await echoOverTcp()}`,
  })) {
    it(`${name} keeps room for other domains, and serves the greedy one in its turn`, async () => {
      await startCli(dom0, await words());
      const [first, second, third] = await Promise.all([1, 2, 3].map((id) => bus.open(id)));
      const greedy = range(4).map(() => call(first));
      await until(() => served(greedy) >= 2 && greedy.every(({ connecting }) => !connecting));
      assert.notEqual(await outcome(call(first)), 'clean');
      const others = [second, third].map(call);
      await until(() => served(others) === 2);
      assert.equal(served(greedy), 2);
      for (const stream of [...others, ...greedy]) stream.end();
      await until(() => served(greedy) === 4);
    });
  }

  it('exec gives every place to a domain that is alone in being let in', async () => {
    await startCli(dom0, 'exec -l -k -d 1 -p 1 --max-connections 3 cat');
    const argo = await bus.open(1);
    const streams = range(3).map(() => call(argo));
    await until(() => served(streams) === 3);
  });

  it('cat -l -u answers one domain while another reads nothing', async () => {
    const listener = await startCli(dom0, 'cat -l -d any -u -p 1');
    const [stalled, other] = await Promise.all(
      [1, 2].map(async (id) => (await bus.open(id)).createSocket({ partner: 0, ringSize: 4096 })),
    );
    await stalled.send('first', { domain: 0, port: 1 });
    listener.child.stdin.write(Buffer.alloc(20_000));
    const argo = await bus.open(0);
    await until(() => !argo.notify([{ ...stalled.address(), spaceRequired: 1024 }])[0].sufficient);
    await other.send('second', { domain: 0, port: 1 });
    assert.equal((await once(other, 'message'))[0].length, 1024);
  });

  describe('out of descriptors', () => {
    it('proxy says so for a client too many, and serves the next', async () => {
      const target = await echoOverTcp();
      const proxy = startShell(guest, `ulimit -n 64; exec xen-argo proxy tcp:0 tcp:${target}`);
      const port = Number((await proxy.ready(/listening on (\d+)/))[1]);
      const idle = sockets(proxy);
      const clients = range(80).map(() => net.connect(port, '127.0.0.1').on('error', () => {}));
      await proxy.ready(/limit on open files allow \d+ at once/);
      for (const client of clients) client.destroy();
      await until(() => sockets(proxy) === idle);
      const ask = () => readAll(net.connect(port, '127.0.0.1').end('next')).then(String, String);
      await until(async () => (await ask()) === 'next');
      assert.ok(proxy.stderr.split('\n').length < 40, proxy.stderr);
    });

    it('exec says so, resets that peer, and serves the next', async () => {
      const server = await startCli(dom0, 'exec -l -k -d 1 -p 1 cat');
      const argo = await bus.open(1);
      const first = call(argo);
      await until(() => first.served);
      const allow = (count) =>
        spawnSync('prlimit', [`--nofile=${count}:`, `--pid=${server.child.pid}`]);
      // Enough for the connection, and too few for the command.
      allow(descriptors(server).length + 3);
      assert.equal(await outcome(call(argo)), 'ECONNRESET');
      await server.ready(/cannot run cat: EMFILE \(too many open files\)/);
      allow(256);
      const next = call(argo);
      await until(() => next.served);
    });
  });
});
