// Sockets that TLS or HTTP/2 has taken over.
const assert = require('node:assert/strict');
const http = require('node:http');
const http2 = require('node:http2');
const { Duplex } = require('node:stream');
const { text } = require('node:stream/consumers');
const tls = require('node:tls');

const { hash, once, outcome, pattern, readAll, sleep, until } = require('../support/helpers');
const { onEachNetwork, scaleLongWaits, story } = require('../support/networks');
const { echo } = require('../support/pair');
const SECURE = require('../support/secure');
const { world } = require('../support/world');

const MUCH = Buffer.alloc(16 << 20);

onEachNetwork('a wrapped socket', (on) => {
  const serve = (handler, options) => on.serve(tls.createServer(SECURE.server, handler), options);
  const connect = (options) => {
    const how = on.name === 'Argo' ? { socket: on.connect() } : on.to;
    const secure = tls.connect({ ...SECURE.client, ...how, ...options });
    world.after(() => void secure.destroy());
    return secure;
  };
  const session = () => http2.connect('http://localhost', { createConnection: () => on.connect() });

  it('shows its addresses and its state behind TLS', async () => {
    await serve((secure) => secure.end(`${secure.remoteAddress} ${secure.localPort}`));
    const secure = connect();
    assert.equal(secure.connecting, true);
    await once(secure, 'secureConnect');
    assert.deepEqual(
      [secure.connecting, secure.remoteAddress, secure.remotePort, await text(secure)],
      [false, on.address, on.to.port, `${on.address} ${on.to.port}`],
    );
  });

  it('shows them behind HTTP/2', async () => {
    await on.serve(
      http2.createServer((request, response) => response.end(request.socket.remoteAddress)),
    );
    const client = session();
    assert.equal(await text(client.request().end()), on.address);
    assert.equal(client.socket.remoteAddress, on.address);
    await once(client.close() ?? client, 'close');
  });

  it('loses nothing for a slow reader, with no stack traces', async () => {
    const { stackTraceLimit } = Error;
    world.after(() => (Error.stackTraceLimit = stackTraceLimit));
    Error.stackTraceLimit = 0;
    await serve(echo);
    const secure = connect().end(pattern(300_000));
    const closed = outcome(secure);
    const chunks = [];
    for await (const chunk of secure) chunks.push(await sleep(3, chunk));
    assert.deepEqual(
      [hash(Buffer.concat(chunks)), await closed],
      [hash(pattern(300_000)), 'clean'],
    );
  });

  it('carries long writes whole to a reader that pauses, beside another stream', async () => {
    const data = pattern(2_000_000);
    const hashes = [];
    await serve((secure) => {
      const chunks = [];
      secure.on('data', (chunk) => {
        if (chunks.push(chunk) % 3 === 0) setImmediate(secure.pause().resume.bind(secure));
      });
      secure.on('end', () => hashes.push(hash(Buffer.concat(chunks))));
    });
    const send = async (secure) => {
      for (let at = 0; at < data.length; at += 100_000)
        await new Promise((resolve) => secure.write(data.subarray(at, at + 100_000), resolve));
      secure.end();
    };
    await Promise.all([connect(), connect()].map(send));
    await until(() => hashes.length === 2);
    assert.deepEqual(hashes, [hash(data), hash(data)]);
  });

  it('may keep the data that follows an upgrade of HTTP', async () => {
    const data = pattern(100_000);
    const web = http.createServer();
    await on.serve(web);
    const upgrade = async (fill) => {
      const head = Buffer.from('GET / HTTP/1.1\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n');
      on.connect().end(Buffer.concat([head, fill]));
      const [, socket, first] = await once(web, 'upgrade');
      const chunks = [first];
      await once(socket.on('data', (chunk) => chunks.push(chunk)).end(), 'close');
      return chunks;
    };
    const kept = await upgrade(data);
    await upgrade(Buffer.alloc(data.length));
    assert.equal(hash(Buffer.concat(kept)), hash(data));
  });

  it('hears that a write is done before it hears the answer', async () => {
    await serve(echo);
    const overtaken = [];
    // The first write of each comes right behind the handshake's last.
    for (let round = 0; round < 10; round++) {
      const secure = connect();
      for (let i = 0; i < 20; i++) {
        let isDone = false;
        secure.write('?', () => (isDone = true));
        await once(secure, 'data');
        if (!isDone) overtaken.push(i);
      }
      await outcome(secure.end());
    }
    assert.deepEqual(overtaken, []);
  });

  for (const size of [1000, 60_000]) {
    it(`keeps ${size} bytes from a peer that has ended and gone`, async () => {
      let gone;
      const leave = (secure) => secure.end(pattern(size), () => (gone = secure.destroy()));
      await serve(leave, { resetOnDestroy: true });
      const secure = connect();
      const closed = outcome(secure);
      await until(() => gone?.closed);
      await sleep(30);
      assert.deepEqual([hash(await readAll(secure)), await closed], [hash(pattern(size)), 'clean']);
    });
  }

  it('is refused with one error', async () => {
    const events = await story(connect());
    assert.deepEqual([events[0], events.length], ['ECONNREFUSED', 2]);
  });

  for (const [name, data] of [
    ['idle', ''],
    ['writing', MUCH],
  ]) {
    it(`is reset while ${name} with one error, before close`, async () => {
      const server = await serve((secure) => secure.on('error', () => {}).pause());
      const secure = connect().resume();
      const [[raw]] = await Promise.all([
        once(server, 'connection'),
        once(secure, 'secureConnect'),
      ]);
      const events = story(secure);
      const written = new Promise((resolve) => secure.write(data, resolve));
      await sleep(20);
      raw.resetAndDestroy();
      assert.match((await events).join(), /^(ECONNRESET|EPIPE),close( with error)?$/);
      await written;
    });
  }

  it('fails an HTTP/2 upload that is reset, at once', async () => {
    scaleLongWaits(1000);
    const settings = { initialWindowSize: 2 ** 30 };
    const web = http2.createServer({ settings }, (request) =>
      request.on('error', () => {}).resume(),
    );
    web.on('session', (its) => its.setLocalWindowSize(2 ** 30));
    const server = await on.serve(web);
    const client = session().on('error', () => {});
    const [raw] = await once(server, 'connection');
    const request = client.request({ ':method': 'POST' }).on('error', () => {});
    const write = () => request.destroyed || request.write(MUCH, write);
    write();
    await until(() => raw.bytesRead > 1 << 20);
    raw._handle.readStop();
    await sleep(20);
    raw.resetAndDestroy();
    await until(() => client.destroyed && request.destroyed);
  });

  it('turns to TLS in mid-stream, with some of it read already', async () => {
    const secureServer = tls.createServer(SECURE.server, echo);
    await on.serve((socket) => {
      socket.once('data', () => {
        socket.write('go ahead');
        socket.once('data', (hello) => {
          socket.pause().unshift(hello);
          secureServer.emit('connection', socket);
        });
      });
    });
    const socket = on.connect();
    socket.write('STARTTLS');
    await once(socket, 'data');
    // Each write is cut in two, so that more arrives right behind what was read.
    const write = (data, _, done) => (
      socket.write(data.subarray(0, 3)),
      socket.write(data.subarray(3), done)
    );
    const cutting = new Duplex({ write, read() {}, final: (done) => socket.end(done) });
    socket.on('data', (data) => cutting.push(data));
    const secure = tls.connect({ ...SECURE.client, socket: cutting }).end(pattern(100_000));
    assert.equal(hash(await readAll(secure)), hash(pattern(100_000)));
  });

  it('times out behind TLS once the peer falls silent, and not while it talks', async () => {
    let [sent, heard] = [0, 0];
    await serve(async (secure) => {
      for (secure.on('error', () => {}); sent < 25; sent++) await sleep(20, secure.write('.'));
    });
    const secure = connect().on('data', ({ length }) => (heard += length));
    await once(secure, 'data');
    await once(secure.setTimeout(process.env.XEN_ARGO_RIG ? 5000 : 300), 'timeout');
    assert.deepEqual([heard, secure.destroyed], [25, false]);
  });
});
