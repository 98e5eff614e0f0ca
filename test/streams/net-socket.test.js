// The manual of net.Socket and net.Server, member by member and event by event.
const assert = require('node:assert/strict');
const { AsyncLocalStorage } = require('node:async_hooks');
const net = require('node:net');

const { hash, once, outcome, pattern, readAll, sleep, until } = require('../support/helpers');
const { onEachNetwork, scaleLongWaits, story } = require('../support/networks');
const { echo } = require('../support/pair');

const MUCH = Buffer.alloc(32 << 20);
const quiet = (socket) => socket.on('error', () => {});
const count = (server) => new Promise((resolve) => server.getConnections((_, n) => resolve(n)));

/** A server, and both ends of a connection to it. */
async function joined(on, { server: serverOptions, client: clientOptions } = {}) {
  const server = await on.serve(quiet, serverOptions);
  const client = quiet(on.connect(clientOptions));
  const [[accepted]] = await Promise.all([once(server, 'connection'), once(client, 'connect')]);
  return { server, client, accepted };
}

onEachNetwork('a socket', (on) => {
  it('is a net.Socket, from a net.Server', async () => {
    const { server, client, accepted } = await joined(on);
    assert.ok(server instanceof net.Server && accepted.server === server);
    assert.ok(client instanceof net.Socket && accepted instanceof net.Socket);
  });

  it('emits its events in order', async () => {
    await on.serve(echo);
    assert.deepEqual(await story(on.connect().end('x').resume(), 'connectionAttempt', 'data'), [
      ...['connectionAttempt', 'connect', 'ready', 'finish', 'data', 'end', 'close'],
    ]);
  });

  it('is refused after the current tick and its promises, with one error', async () => {
    const socket = on.connect();
    for (let i = 0; i < 3; i++) await new Promise(process.nextTick);
    const failed = once(socket, 'connectionAttemptFailed').catch(() => []);
    const [events, [error]] = await Promise.all([story(socket), once(socket, 'error')]);
    assert.deepEqual(events, ['ECONNREFUSED', 'close with error']);
    assert.deepEqual([error.syscall, error.errno, error.port], ['connect', -111, on.to.port]);
    assert.equal(socket.errored, error);
    await failed;
  });

  it('tells its state at each stage', async () => {
    await on.serve(echo);
    const socket = on.connect({ allowHalfOpen: true });
    const state = () => [socket.readyState, socket.connecting, socket.pending, socket.destroyed];
    assert.deepEqual(state(), ['opening', true, true, false]);
    await once(socket, 'connect');
    assert.deepEqual(state(), ['open', false, false, false]);
    socket.end();
    assert.deepEqual(state(), ['readOnly', false, false, false]);
    await once(socket, 'close');
    assert.deepEqual(state(), ['closed', false, true, true]);
  });

  it('knows both addresses, and the remote one after closing', async () => {
    const { server, client, accepted } = await joined(on);
    const local = (it) => [it.localAddress, it.localFamily, it.localPort];
    const remote = (it) => [it.remoteAddress, it.remoteFamily, it.remotePort];
    const parts = ({ address, family, port }) => [address, family, port];
    const expected = [on.address, 'IPv4', on.to.port];
    for (const found of [remote(client), local(accepted), parts(server.address())]) {
      assert.deepEqual(found, expected);
    }
    assert.deepEqual(remote(accepted), local(client));
    assert.deepEqual(parts(client.address()), local(client));
    await once(client.destroy(), 'close');
    assert.deepEqual(remote(client), expected);
  });

  it('counts bytes, queued ones too, in any encoding', async () => {
    await on.serve(echo);
    const socket = on.connect();
    socket.write('é');
    socket.write('00ff', 'hex');
    socket.write(new Uint8Array(3));
    assert.deepEqual([socket.bytesWritten, socket.bufferSize], [7, socket.writableLength]);
    assert.ok(socket.bufferSize > 0);
    assert.equal((await readAll(socket.end())).toString('hex'), 'c3a900ff000000');
    await until(() => socket.closed);
    assert.deepEqual([socket.bytesWritten, socket.bytesRead, socket.bufferSize], [7, 7, undefined]);
  });

  it('connects again after it has closed, or been refused', async () => {
    const socket = on.connect();
    assert.equal(await outcome(socket), 'ECONNREFUSED');
    await on.serve(echo);
    for (const word of ['once', 'twice']) {
      await new Promise((resolve) => socket.connect(on.to.port, on.to.host, resolve));
      const closed = once(socket, 'close');
      assert.equal(String(await readAll(socket.end(word))), word);
      await closed;
      assert.equal(socket.bytesRead, word.length);
    }
  });

  it('cannot connect while it is connected', async () => {
    const { client } = await joined(on);
    // Linux lets a second connect() report on the first.
    if (on.name === 'TCP') await once(client.connect(on.to), 'connect').catch(() => {});
    assert.equal(await outcome(client.connect(on.to)), 'EISCONN');
  });

  it('decodes a character that is split between chunks', async () => {
    const { client, accepted } = await joined(on);
    client.setEncoding('utf8');
    accepted.write(Buffer.of(0xc3));
    await until(() => client.bytesRead === 1);
    accepted.end(Buffer.of(0xa9));
    assert.deepEqual(await client.toArray(), ['é']);
  });

  it('pauses, pushes back, and drains', async () => {
    const { client, accepted } = await joined(on);
    let received = 0;
    accepted.on('data', (data) => (received += data.length)).pause();
    assert.equal(client.write(MUCH), false);
    await sleep(30);
    assert.deepEqual([received, client.writableNeedDrain], [0, true]);
    accepted.resume();
    await once(client, 'drain');
    await until(() => received === MUCH.length);
  });

  it('gives read(n) its size, from many small writes', async () => {
    const { client, accepted } = await joined(on);
    const data = pattern(3000);
    for (const byte of data) await new Promise((resolve) => client.write(Buffer.of(byte), resolve));
    await until(() => accepted.readableLength === data.length);
    assert.equal(accepted.read(3001), null);
    assert.equal(hash(Buffer.concat([accepted.read(1), accepted.read(2999)])), hash(data));
  });

  it('reads into the buffer of `onread`, and stops when told to', async () => {
    await on.serve((socket) => socket.end(pattern(1000)));
    const parts = [];
    const callback = (size, buffer) => parts.push(Buffer.from(buffer.subarray(0, size))) !== 2;
    const socket = on.connect({ onread: { buffer: Buffer.alloc(100), callback } });
    await until(() => parts.length === 2);
    await sleep(10);
    assert.equal(parts.length, 2);
    await once(socket.resume(), 'end');
    assert.equal(hash(Buffer.concat(parts)), hash(pattern(1000)));
  });

  it('times out when idle, again after traffic, and not once that is turned off', async () => {
    await on.serve(echo);
    const socket = on.connect({ timeout: 10 }).resume();
    assert.equal(socket.timeout, 10);
    await once(socket, 'timeout');
    socket.write('x');
    await once(socket, 'timeout');
    socket.on('timeout', assert.fail).setTimeout(0).write('x');
    await sleep(30);
    assert.deepEqual([socket.timeout, socket.destroyed], [0, false]);
    assert.throws(() => socket.setTimeout(-1), { code: 'ERR_OUT_OF_RANGE' });
  });

  it('returns itself from what can be chained, in every state', async () => {
    await on.serve(echo);
    const socket = on.connect();
    const calls = {
      setNoDelay: [],
      setKeepAlive: [true, 1000],
      setTimeout: [0],
      unref: [],
      ref: [],
      pause: [],
      resume: [],
    };
    for (const next of ['connect', 'close', undefined]) {
      for (const [name, args] of Object.entries(calls)) assert.equal(socket[name](...args), socket);
      if (next === 'close') socket.destroy();
      if (next) await once(socket, next);
    }
  });

  it('is destroyed by its signal, before or after connecting', async () => {
    await on.serve(echo);
    const controller = new AbortController();
    const socket = on.connect({ signal: controller.signal });
    await once(socket, 'connect');
    controller.abort();
    assert.equal(await outcome(socket), 'ABORT_ERR');
    assert.equal(await outcome(on.connect({ signal: controller.signal })), 'ABORT_ERR');
  });

  it('keeps the asynchronous context in which it was made', async () => {
    await on.serve(echo);
    const storage = new AsyncLocalStorage();
    const seen = [];
    const socket = storage.run('mine', () => on.connect().end('x'));
    for (const event of ['connect', 'data', 'close']) {
      socket.on(event, () => seen.push(storage.getStore()));
    }
    await once(socket, 'close');
    storage.disable();
    assert.deepEqual(seen, ['mine', 'mine', 'mine']);
  });

  describe('closing', () => {
    it('by destroy() is a clean end when nothing is unread or unsent', async () => {
      await on.serve((socket) => socket.on('end', () => socket.destroy()).resume(), {
        allowHalfOpen: true,
      });
      const events = await story(on.connect().end('bye').resume());
      assert.deepEqual(events, ['connect', 'ready', 'finish', 'end', 'close']);
    });

    it('by destroy() lets a half-open peer finish in its own time', async () => {
      const { client, accepted } = await joined(on, { client: { allowHalfOpen: true } });
      const events = story(client);
      accepted.destroy();
      await once(client, 'end');
      await sleep(30);
      client.end();
      assert.deepEqual(await events, ['end', 'finish', 'close']);
    });

    it('by destroy() is a reset when data is unread', async () => {
      const { client, accepted } = await joined(on, { server: { pauseOnConnect: true } });
      await new Promise((resolve) => client.write('unread', resolve));
      await sleep(30);
      accepted.destroy();
      assert.deepEqual(await story(client), ['ECONNRESET', 'close with error']);
    });

    it('by resetAndDestroy() is a reset', async () => {
      const { client, accepted } = await joined(on);
      const [[error], events] = await Promise.all([
        once(client, 'error'),
        story(accepted.resetAndDestroy()),
      ]);
      assert.deepEqual([error.code, error.syscall, events], ['ECONNRESET', 'read', ['close']]);
    });

    it('by a reset is heard of once a paused socket reads', async () => {
      const { client, accepted } = await joined(on, { server: { pauseOnConnect: true } });
      await new Promise((resolve) => client.write('first', resolve));
      await once(client.resetAndDestroy(), 'close');
      await sleep(20);
      assert.equal(accepted.destroyed, false);
      const [[data]] = await Promise.all([once(accepted.resume(), 'data'), outcome(accepted)]);
      assert.equal(String(data), 'first');
    });

    it('by destroySoon() sends all first', async () => {
      await on.serve((socket) => (socket.write(pattern(2 << 20)), socket.destroySoon()));
      assert.equal(hash(await readAll(on.connect())), hash(pattern(2 << 20)));
    });

    it('with an error emits it once, and settles every write', async () => {
      const { client } = await joined(on, { server: { pauseOnConnect: true } });
      const writes = [MUCH, 'more'].map((data) => new Promise((done) => client.write(data, done)));
      const events = story(client.destroy(Object.assign(new Error(), { code: 'MINE' })));
      assert.deepEqual(await events, ['MINE', 'close with error']);
      assert.equal((await Promise.all(writes))[1].code, 'MINE');
    });

    it('while connecting emits only close, and fails what was written', async () => {
      await on.serve(echo);
      const socket = on.connect();
      const written = new Promise((resolve) => socket.write('x', resolve));
      assert.deepEqual(await story(socket.destroy()), ['close']);
      assert.equal((await written).code, 'ERR_SOCKET_CLOSED_BEFORE_CONNECTION');
    });

    it("by the peer's end makes a later write fail with EPIPE", async () => {
      await on.serve((socket) => quiet(socket).end());
      const socket = quiet(on.connect());
      await once(socket, 'finish');
      assert.equal((await new Promise((done) => socket.write('late', done))).code, 'EPIPE');
    });

    it('by the peer fails a writer at once, even one whose own reading waits for it', async () => {
      scaleLongWaits(1000);
      const { client, accepted } = await joined(on);
      const ended = outcome(accepted.pipe(accepted));
      client.pause().write(MUCH);
      await until(() => accepted.writableNeedDrain && accepted.readableLength > 0);
      client.resetAndDestroy();
      assert.match(await ended, /^(ECONNRESET|EPIPE)$/);
    });
  });
});

onEachNetwork('a server', (on) => {
  it('listens, closes, and listens again', async () => {
    const server = on.createServer({}, echo);
    assert.deepEqual([server.listening, server.address()], [false, null]);
    for (let i = 0; i < 2; i++) {
      await new Promise((resolve) => server.listen(on.at, resolve));
      assert.deepEqual([server.listening, server.unref(), server.ref()], [true, server, server]);
      assert.throws(() => server.listen(on.at), { code: 'ERR_SERVER_ALREADY_LISTEN' });
      assert.equal(String(await readAll(on.connect().end('x'))), 'x');
      assert.equal(await new Promise((resolve) => server.close(resolve)), undefined);
    }
    const error = await new Promise((resolve) => server.close(resolve));
    assert.deepEqual([error.code, server.listening], ['ERR_SERVER_NOT_RUNNING', false]);
  });

  it('reports a port that is taken', async () => {
    await on.serve(echo);
    const server = on.createServer({}).listen(on.at, assert.fail);
    const [error] = await once(server, 'error');
    assert.deepEqual([error.code, error.port, server.listening], ['EADDRINUSE', on.to.port, false]);
  });

  it('counts its connections, and emits close after the last', async () => {
    const { server, client } = await joined(on);
    let closed = false;
    server.close(() => (closed = true));
    assert.equal(await outcome(on.connect()), 'ECONNREFUSED');
    assert.deepEqual([await count(server), closed], [1, false]);
    client.end();
    await until(() => closed);
    assert.equal(await count(server), 0);
  });

  it('is closed by its signal, and by `await using`', async () => {
    const controller = new AbortController();
    const server = on.createServer({}).listen({ ...on.at, signal: controller.signal });
    await once(server, 'listening');
    controller.abort();
    await once(server, 'close');
    await once(server.listen(on.at), 'listening');
    for (let i = 0; i < 2; i++) await server[Symbol.asyncDispose]();
    assert.equal(await outcome(on.connect()), 'ECONNREFUSED');
  });

  it('drops what is beyond maxConnections, and says whom', async () => {
    const { server } = await joined(on);
    server.maxConnections = 1;
    const closed = outcome(on.connect({ localPort: on.name === 'TCP' ? 0 : 7 }));
    const [peer] = await once(server, 'drop');
    const { localAddress, localFamily, localPort, remoteAddress, remoteFamily, remotePort } = peer;
    assert.deepEqual(
      [localAddress, localFamily, localPort, remoteAddress, remoteFamily, remotePort > 0],
      [on.address, 'IPv4', on.to.port, on.address, 'IPv4', true],
    );
    assert.equal(await closed, on.name === 'Argo' ? 'ECONNREFUSED' : 'clean');
  });

  it('passes its options on', async () => {
    const options = {
      allowHalfOpen: true,
      pauseOnConnect: true,
      highWaterMark: 1234,
      noDelay: true,
      keepAlive: true,
    };
    const { client, accepted } = await joined(on, { server: options });
    client.end('held');
    await sleep(20);
    const { allowHalfOpen, readableHighWaterMark, writableHighWaterMark, bytesRead } = accepted;
    assert.deepEqual(
      [allowHalfOpen, readableHighWaterMark, writableHighWaterMark, bytesRead, accepted.isPaused()],
      [true, 1234, 1234, 0, true],
    );
    assert.equal(String(await readAll(accepted.resume())), 'held');
    assert.equal(accepted.readyState, 'writeOnly');
  });
});
