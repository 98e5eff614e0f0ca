const assert = require('node:assert/strict');
const http = require('node:http');
const http2 = require('node:http2');
const https = require('node:https');
const net = require('node:net');
const { text } = require('node:stream/consumers');
const tls = require('node:tls');

const { ArgoServer, ArgoStream } = require('../..');
const { listening, once, outcome, readAll, until } = require('../support/helpers');
const secure = require('../support/secure');
const { world } = require('../support/world');

const [TO, AT] = [
  { domain: 0, port: 80 },
  { port: 80, partner: 1 },
];
const QUICK = { headersTimeout: 50, requestTimeout: 100, connectionsCheckingInterval: 20 };
const HALF = 'GET / HTTP/1.1\r\nHost: a\r\n';
const greet = ({ socket }, response) => response.end(`${socket.remoteName} ${socket.remoteDomain}`);
const count = (server) => new Promise((resolve) => server.getConnections((_, n) => resolve(n)));

describe('argo.serve()', () => {
  let host, guest;
  beforeEach(async () => {
    const bus = await world.bus();
    await bus.createDomain(1, { name: 'web' });
    [host, guest] = [await bus.open(0), await bus.open(1)];
  });
  const plain = () => guest.connect({ ...TO, resetOnDestroy: false });
  const encrypted = () => tls.connect({ ...secure.client, socket: plain() });
  const get = async (createConnection) =>
    text((await once(http.get({ createConnection }), 'response'))[0]);

  for (const [name, create, connect] of [
    ['http', (options) => http.createServer(options, greet), plain],
    ['https', (options) => https.createServer({ ...secure.server, ...options }, greet), encrypted],
  ]) {
    it(`answers half a request to an ${name} server with 408, and closes`, async () => {
      host.serve(create(QUICK), AT);
      const stream = connect();
      stream.write(HALF);
      assert.match(String(await readAll(stream)), /^HTTP\/1.1 408 /);
    });

    it(`closes an ${name} server's idle connections at once, and the rest on request`, async () => {
      const web = create({});
      const server = host.serve(web, AT);
      await once(web, 'listening');
      assert.deepEqual(
        [web.listening, web.address(), server instanceof ArgoServer],
        [true, TO, true],
      );
      assert.equal(await get(connect), 'web 1');
      const [idle, stalled] = [connect(), connect()];
      stalled.write(`${HALF}\r\n${HALF}`);
      idle.write(`${HALF}\r\n`);
      await Promise.all([once(idle, 'data'), once(stalled, 'data')]);
      const events = [];
      for (const each of [web, server]) each.on('close', () => events.push('close'));

      const closed = new Promise((resolve) => web.close(resolve));
      assert.equal(await outcome(idle), 'clean');
      assert.equal(await outcome(plain()), 'ECONNREFUSED');
      await until(async () => (await count(web)) === 1);
      assert.deepEqual([web.listening, events], [false, []]);
      web.closeAllConnections();
      assert.equal(await closed, undefined);
      await outcome(stalled);
      assert.deepEqual(events, ['close', 'close']);
    });
  }

  for (const isSecure of [false, true]) {
    it(`serves http2 ${isSecure ? 'with' : 'without'} TLS, and times a silent session out`, async () => {
      const web = isSecure
        ? http2.createSecureServer(secure.server, greet)
        : http2.createServer(greet);
      host.serve(web.setTimeout(500), AT);
      const overTls = () =>
        tls.connect({ ...secure.client, ALPNProtocols: ['h2'], socket: plain() });
      const session = http2.connect('http://localhost', {
        createConnection: isSecure ? overTls : plain,
      });
      assert.equal(await text(session.request()), 'web 1');
      await once(session, 'close');
      assert.equal(await new Promise((resolve) => web.close(resolve)), undefined);
    });
  }

  it('closes the server with the handle, or by a signal, and can serve it again', async () => {
    const web = http.createServer((request, response) =>
      response.end(String(request.socket instanceof ArgoStream)),
    );
    const controller = new AbortController();
    await once(host.serve(web, { ...AT, signal: controller.signal }), 'listening');
    controller.abort();
    await once(web, 'close');
    host.serve(web, AT);
    assert.equal(await get(plain), 'true');
    await Promise.all([once(web, 'close'), host.close()]);
    assert.equal(
      (await new Promise((resolve) => web.close(resolve))).code,
      'ERR_SERVER_NOT_RUNNING',
    );
  });

  it('serves beside TCP and on two ports, within maxConnections', async () => {
    const web = await listening(http.createServer(greet), { host: '127.0.0.1', port: 0 });
    world.after(() => web.close());
    const [first, second] = [host.serve(web, { ...AT, port: 81 }), host.serve(web, AT)];
    await new Promise((resolve) => first.close(resolve));
    assert.deepEqual([await get(plain), web.address().address], ['web 1', '127.0.0.1']);
    await until(async () => (await count(web)) === 0);
    web.maxConnections = 1;
    await once(plain(), 'connect');
    await Promise.all([once(web, 'drop'), outcome(plain())]);
    web.closeAllConnections();
    await new Promise((resolve) => web.close(resolve));
    assert.equal(second.listening, false);
  });

  it("keeps to the server's own pauseOnConnect and blockList", async () => {
    const server = net.createServer({ pauseOnConnect: true }, (it) => it.end(`${it.isPaused()}`));
    // Node takes it as an option only from version 22.
    server.blockList = new net.BlockList();
    await once(host.serve(server, AT), 'listening');
    assert.equal(String(await readAll(plain())), 'true');
    server.blockList.addAddress('1.0.0.1');
    await assert.rejects(once(plain(), 'connect'), { code: 'ECONNREFUSED' });
  });

  it('reports a port that is taken to whichever server listens, and bad arguments at once', async () => {
    host.serve(http.createServer(), AT);
    const web = http.createServer();
    host.serve(web, AT);
    assert.equal((await once(web, 'error'))[0].code, 'EADDRINUSE');
    assert.equal((await once(host.serve(web, AT), 'error'))[0].code, 'EADDRINUSE');
    assert.throws(
      () => host.serve(greet, AT),
      /"server" must be an http.*http.createServer\(app\)/,
    );
    assert.throws(() => host.serve(web), /"options" must be an object/);
    assert.throws(() => host.serve(web, { port: 80 }), /"partner" must be/);
  });
});
