// The order and the async context of events, which programs for `net` rely on without knowing it.
const assert = require('node:assert/strict');
const { AsyncLocalStorage } = require('node:async_hooks');
const diagnostics = require('node:diagnostics_channel');
const http = require('node:http');
const http2 = require('node:http2');
const { text } = require('node:stream/consumers');
const { mock } = require('node:test');
const { setImmediate: nextTurn } = require('node:timers/promises');

const { once, outcome, range, sleep, until } = require('../support/helpers');
const { onEachNetwork } = require('../support/networks');
const { echo } = require('../support/pair');
const { world } = require('../support/world');

onEachNetwork('events', (on) => {
  const session = () => http2.connect('http://localhost', { createConnection: () => on.connect() });

  /** Resolves to both ends, once they are at rest. */
  async function connectedPair(options) {
    const server = await on.serve(() => {}, options);
    const client = on.connect(options);
    const [[accepted]] = await Promise.all([once(server, 'connection'), once(client, 'connect')]);
    await sleep(5);
    return [client, accepted];
  }

  describe('let ticks and promises run between them', () => {
    it('so that awaiting each chunk, and then the end, misses nothing', async () => {
      // The large one cannot be read together with the others.
      const large = 'x'.repeat(60_000);
      await on.serve((socket) => (socket.write('one,'), socket.write(large), socket.end('two,')));
      const socket = on.connect();
      let heard = '';
      while (heard.length < large.length + 8) heard += (await once(socket, 'data'))[0];
      await once(socket, 'end');
      assert.equal(heard, `one,${large}two,`);
    });

    it('so that awaiting each connection misses none', async () => {
      const server = await on.serve(() => {});
      const clients = range(5).map(() => on.connect());
      const accepted = new Set();
      while (accepted.size < clients.length) accepted.add((await once(server, 'connection'))[0]);
    });

    it('so that HTTP/2 gives the response before its data', async () => {
      await on.serve(http2.createServer((_, response) => response.end('small')));
      const client = session();
      for (let i = 0; i < 10; i++) {
        const [request, order] = [client.request(), []];
        for (const event of ['response', 'data']) request.on(event, () => order.push(event));
        await once(request, 'end');
        assert.deepEqual(order, ['response', 'data']);
      }
      await once(client.close() ?? client, 'close');
    });

    for (const [name, wait] of Object.entries({ promise: async () => {}, turn: nextTurn })) {
      it(`so that a request sent with end() is answered after a ${name}`, async () => {
        const web = http.createServer((_, response) => wait().then(() => response.end('late')));
        await on.serve(web, { allowHalfOpen: true });
        assert.match(await text(on.connect().end('GET / HTTP/1.0\r\n\r\n')), /late$/);
      });
    }

    it('so that a request which is paused, answered and resumed is whole', async () => {
      let size = 0;
      let isOver = false;
      const web = http.createServer((request, response) => {
        request.on('data', ({ length }) => (size += length)).on('close', () => (isOver = true));
        request.once('data', () => {
          request.pause();
          response.end('early', () => sleep(5).then(() => request.resume()));
        });
      });
      await on.serve(web, { allowHalfOpen: true });
      const socket = on.connect().resume();
      await once(socket, 'connect');
      socket.write('POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 300\r\n\r\n');
      for (let i = 0; i < 3; i++) socket.write('x'.repeat(100));
      await until(() => isOver);
      assert.equal(size, 300);
    });
  });

  describe('have their place among immediates and timers', () => {
    it('an answer comes after an immediate that was set with the question', async () => {
      await on.serve(echo);
      const socket = on.connect();
      for (let i = 0; i < 200; i++) {
        let hasTurned = false;
        socket.write('?');
        setImmediate(() => (hasTurned = true));
        await once(socket, 'data');
        assert.ok(hasTurned || i === 0, `round ${i}`);
      }
    });

    it('an immediate, then `close`, then a timer, when data destroys the socket', async () => {
      const [client, accepted] = await connectedPair();
      const order = [];
      client.on('close', () => order.push('close'));
      client.on('data', () => {
        setTimeout(() => order.push('timer'), 1);
        setImmediate(() => order.push('immediate'));
        client.destroy();
        for (const due = performance.now() + 2; performance.now() < due;);
      });
      accepted.write('.');
      await until(() => order.length === 3);
      assert.deepEqual(order, ['immediate', 'close', 'timer']);
    });
  });

  it('send the GOAWAY of a session that is destroyed just after a write', async () => {
    const web = http2.createServer().on('stream', (stream) => {
      stream.on('error', () => {}).respond();
      stream.write('.');
      const { session } = stream;
      setImmediate(() => session.on('error', () => {}).destroy(11));
    });
    await on.serve(web);
    const client = session().on('error', () => {});
    const codes = [];
    client.on('goaway', (code) => codes.push(code));
    client
      .request()
      .on('error', () => {})
      .resume();
    await until(() => client.destroyed);
    assert.deepEqual(codes, [11]);
  });

  it('run in the context of the request that has a kept connection now', async () => {
    await on.serve(
      http.createServer((request, response) => request.resume().on('end', () => response.end('x'))),
    );
    const [agent, context] = [on.agent({ keepAlive: true }), new AsyncLocalStorage()];
    world.after(() => context.disable());
    for (const name of ['first', 'second']) {
      const seen = new Set();
      await context.run(name, async () => {
        const request = http.request({ agent, method: 'POST' }, (response) => {
          for (const event of ['data', 'end'])
            response.on(event, () => seen.add(context.getStore()));
        });
        for (const event of ['finish', 'close'])
          request.on(event, () => seen.add(context.getStore()));
        await once(request.end(Buffer.alloc(4 << 20)), 'close');
      });
      assert.deepEqual([...seen], [name]);
      await nextTurn();
    }
    assert.equal(on.connected.length, 1);
  });

  describe('do not depend on how much was moved', () => {
    for (const count of [15, 16, 100]) {
      it(`${count} corked writes, two more and destroy() are whole, and end cleanly`, async () => {
        const [client, accepted] = await connectedPair();
        client.cork();
        for (let i = 0; i < count; i++) client.write('.');
        client.uncork();
        for (const letter of 'AB') client.write(letter);
        client.destroy();
        assert.equal(await text(accepted), `${'.'.repeat(count)}AB`);
      });
    }

    it('nor do 1,000 single writes that take longer than a time slice', async () => {
      const [client, accepted] = await connectedPair();
      for (let i = 0; i < 1000; i++) {
        client.setNoDelay(true).write('.');
        for (const due = performance.now() + 0.01; performance.now() < due;);
      }
      client.destroy();
      assert.equal((await text(accepted)).length, 1000);
    });

    it('but a destroy() with data still unread is a reset', async () => {
      const [client, accepted] = await connectedPair();
      accepted.resume().write('unread');
      client.destroy();
      assert.equal(await outcome(accepted), 'ECONNRESET');
    });

    for (const size of [200 << 10, 256 << 10, 512 << 10]) {
      it(`reading all of ${size} bytes and destroy() is a clean end`, async () => {
        const [client, accepted] = await connectedPair();
        client.on('data', () => client.bytesRead === size && client.destroy());
        accepted.resume().write(Buffer.alloc(size));
        assert.equal(await outcome(accepted), 'clean');
      });
    }
  });

  it('come under fake timers, and after them', async () => {
    await on.serve(echo);
    const exchange = async () => assert.equal(await text(on.connect().end('echo')), 'echo');
    const { emitWarning } = process;
    process.emitWarning = () => {};
    mock.timers.enable();
    process.emitWarning = emitWarning;
    world.after(() => mock.timers.reset());
    await exchange();
    mock.timers.reset();
    await exchange();
  });

  it('leave a socket undisturbed by many small chunks that nobody has read', async () => {
    const [client, accepted] = await connectedPair();
    for (let i = 1; i <= 60; i++) {
      accepted.setNoDelay(true).write('.');
      while (client.readableLength < i) await nextTurn();
    }
    accepted.end();
    assert.equal(await new Response(client).text(), '.'.repeat(60));
  });

  it('are published on the channels of `net`', async () => {
    const published = {};
    for (const side of ['client', 'server']) {
      const note = ({ socket }) => (published[side] = socket);
      diagnostics.subscribe(`net.${side}.socket`, note);
      world.after(() => diagnostics.unsubscribe(`net.${side}.socket`, note));
    }
    const [client, accepted] = await connectedPair();
    assert.ok(published.client === client && published.server === accepted);
  });

  it('end a server whose close() is given the name of a signal', async () => {
    await once((await on.serve(echo)).close('SIGTERM'), 'close');
  });
});
