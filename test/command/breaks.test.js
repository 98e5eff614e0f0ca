// A transfer that is cut short never passes for a whole one, and a burst of callers waits.
const assert = require('node:assert/strict');
const net = require('node:net');

const { follow, startCli } = require('../support/cli');
const { listening, once, outcome, range, readAll, sleep, until } = require('../support/helpers');
const { echo } = require('../support/pair');
const { world } = require('../support/world');

const LOOPBACK = { host: '127.0.0.1', port: 0 };

describe('xen-argo proxy', () => {
  let bus, dom0, guest;
  beforeEach(async () => {
    bus = await world.bus();
    [dom0, guest] = [0, 1].map((id) => world.softwarePlace(bus, id));
  });
  async function serveArgo(handler) {
    const server = (await bus.open(0)).createServer({ allowHalfOpen: true }, (stream) =>
      handler(stream.on('error', () => {})),
    );
    return listening(server, { port: 80, partner: 1 });
  }
  async function serveLocally(at, handler) {
    const server = net.createServer({ allowHalfOpen: true }, handler);
    world.after(() => server.close());
    return listening(server, at);
  }
  const complaints = ({ stderr }) =>
    stderr.split('\n').filter((line) => !/listening|^$/.test(line));

  describe('with more unread than a handle allows by default', () => {
    const [COUNT, DATA] = [200, Buffer.alloc(2 << 20)];
    const lengthOf = async (socket) => {
      let length = 0;
      await once(
        socket.on('data', (data) => (length += data.length)),
        'end',
      );
      socket.end();
      return length;
    };
    /** Writes in pieces. Resolves when the proxy holds about as much of it as it will. */
    async function send(stream) {
      const write = (part) => new Promise((resolve) => stream.write(part, resolve));
      await write(DATA.subarray(0, 384 << 10));
      await Promise.race([write(DATA.subarray(384 << 10)), sleep(1000)]);
      stream.end();
    }

    it('gives every late reader its whole download', async () => {
      const [path, sent] = [world.file('socket'), []];
      await serveArgo((stream) => sent.push(send(stream.resume())));
      const proxy = await startCli(guest, `proxy unix:${path} argo:0:80`);
      const clients = range(COUNT).map(() => net.connect(path).pause());
      await until(() => sent.length === COUNT);
      await Promise.all(sent);
      const lengths = await Promise.all(clients.map((client) => lengthOf(client.resume())));
      assert.equal(lengths.filter((length) => length !== DATA.length).length, 0);
      assert.deepEqual(complaints(proxy), []);
    });

    it('gives a late target every upload whole', async () => {
      const [path, taken] = [world.file('socket'), []];
      await serveLocally(path, (socket) => taken.push(socket));
      await startCli(dom0, `proxy argo:1:80 unix:${path}`);
      const argo = await bus.open(1);
      const call = () => argo.connect({ domain: 0, port: 80 }).on('error', () => {});
      await Promise.all(range(COUNT).map(() => send(call().resume())));
      await until(() => taken.length === COUNT);
      const lengths = await Promise.all(taken.map(lengthOf));
      assert.equal(lengths.filter((length) => length !== DATA.length).length, 0);
    });
  });

  it('logs a break, which a Unix client cannot be told of', async () => {
    const path = world.file('socket');
    await serveArgo((stream) => stream.write('part', () => stream.destroy()));
    const proxy = await startCli(guest, `proxy unix:${path} argo:0:80`);
    assert.equal(String(await readAll(net.connect(path))), 'part');
    await proxy.ready(/the target \(0:80\) broke off after sending 4 bytes: .*ECONNRESET/);
  });

  it('logs an answer that its client did not stay for', async () => {
    const path = world.file('socket');
    const server = await serveArgo(() => {});
    const proxy = await startCli(guest, `proxy unix:${path} argo:0:80`);
    const client = net.connect(path).end('ask');
    const [stream] = await once(server, 'connection');
    await readAll(stream);
    await once(client.destroy(), 'close');
    stream.end('answer');
    await proxy.ready(/a client left before it had taken all that was sent to it/);
  });

  it('passes on a TCP reset that it finds together with data', async () => {
    const server = await serveLocally(LOOPBACK, () => {});
    const proxy = await startCli(dom0, `proxy argo:1:80 tcp:${server.address().port}`);
    const stream = (await bus.open(1)).connect({ domain: 0, port: 80 });
    const [target] = await once(server, 'connection');
    target.write('first');
    await once(stream, 'data');
    proxy.child.kill('SIGSTOP');
    await sleep(50);
    target.write('last', () => target.resetAndDestroy());
    await once(target, 'close');
    proxy.child.kill('SIGCONT');
    await assert.rejects(readAll(stream), { code: 'ECONNRESET' });
    await proxy.ready(/the target \(localhost:\d+\) broke off after sending 9 bytes/);
  });

  for (const signal of ['SIGTERM', 'SIGKILL']) {
    it(`resets its TCP clients on ${signal}, and says so if it can`, async () => {
      await serveArgo((stream) => stream.write('part'));
      const proxy = await startCli(guest, 'proxy tcp:0 argo:0:80');
      const client = net.connect(proxy.port, '127.0.0.1');
      await once(client, 'data');
      proxy.child.kill(signal);
      assert.equal(await outcome(client), 'ECONNRESET');
      const { stderr } = await proxy.done;
      assert.equal(/stopping, which cuts 1 open connection/.test(stderr), signal === 'SIGTERM');
    });
  }

  it("resets a Unix target's TCP clients too, when it is killed", async () => {
    const path = world.file('socket');
    await serveLocally({ path }, (socket) => {
      world.after(() => socket.destroy());
      socket.write('part');
    });
    const proxy = await startCli(guest, `proxy tcp:0 unix:${path}`);
    const client = net.connect(proxy.port, '127.0.0.1');
    await once(client, 'data');
    proxy.child.kill('SIGKILL');
    assert.equal(await outcome(client), 'ECONNRESET');
  });

  it('logs nothing for a server that answers and closes', async () => {
    await serveArgo((stream) => stream.once('data', () => stream.end('all').destroySoon()));
    const proxy = await startCli(guest, 'proxy tcp:0 argo:0:80');
    for (const question of ['one', 'two']) {
      const client = net.connect(proxy.port, '127.0.0.1');
      client.write(question);
      assert.equal(String(await readAll(client)), 'all');
    }
    assert.deepEqual(complaints(proxy), []);
  });

  for (const wait of [' -w', '']) {
    it(`holds callers while a Unix target's backlog is full (${wait.trim() || 'no -w'})`, async () => {
      const path = world.file('socket');
      const source = `require('net').createServer({ allowHalfOpen: true }, (s) => s.pipe(s))
        .listen({ path: process.argv[1], backlog: 2 }, () => console.log('up'))`;
      const target = follow(dom0.spawn('node', ['-e', source, path]));
      await Promise.all([
        target.ready(/up/),
        startCli(dom0, `proxy argo:1:80 unix:${path}${wait}`),
      ]);
      target.child.kill('SIGSTOP');
      const argo = await bus.open(1);
      const calls = range(6).map((i) => argo.connect({ domain: 0, port: 80 }).end(`${i}`));
      const answers = Promise.all(calls.map((call) => readAll(call).then(String, String)));
      await sleep(400);
      target.child.kill('SIGCONT');
      assert.deepEqual(await answers, range(6).map(String));
    });
  }

  it('finds a target that listens on ::1 alone', async function () {
    const server = await serveLocally({ host: '::1', port: 0 }, echo).catch(() => {
      this.test.title += ' (SKIPPED: needs IPv6 on loopback)';
      this.skip();
    });
    const argo = await bus.open(1);
    for (const [port, host] of ['', 'localhost:'].entries()) {
      await startCli(dom0, `proxy argo:1:${port + 1} tcp:${host}${server.address().port}`);
      const stream = argo.connect({ domain: 0, port: port + 1 });
      assert.equal(String(await readAll(stream.end('six'))), 'six');
    }
  });
});
