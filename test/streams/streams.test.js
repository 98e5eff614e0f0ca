// What streams and servers do that TCP is no control for.
const assert = require('node:assert/strict');
const http = require('node:http');
const net = require('node:net');
const { text } = require('node:stream/consumers');
const tls = require('node:tls');

const {
  hash,
  listening,
  once,
  outcome,
  pattern,
  readAll,
  sleep,
  until,
} = require('../support/helpers');
const { scaleLongWaits, story } = require('../support/networks');
const { echo } = require('../support/pair');
const SECURE = require('../support/secure');
const { ACK, WirePeer } = require('../support/wire-peer');
const { world } = require('../support/world');

const quiet = (stream) => stream.on('error', () => {});
const to = { domain: 0, port: 80 };

const isDown = (argo) => until(() => argo.stats().connections[0].state === 'down');
const hurry = () => scaleLongWaits(1 / 50);
const block = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

describe('streams and servers', () => {
  let bus, dom0, guest;
  beforeEach(async () => {
    bus = await world.bus();
    await bus.createDomain(1, { name: 'Web' });
    [dom0, guest] = [await bus.open(0), await bus.open(1)];
  });
  const serve = (handler, options = {}, partner = 1) =>
    listening(dom0.createServer(options, handler), { port: 80, partner });
  const connected = async (argo = guest, options = {}) => {
    const stream = argo.connect({ ...to, ...options });
    await once(stream, 'connect');
    return stream;
  };

  it('count their bytes from a plain zero', async () => {
    await serve(quiet);
    const { bytesRead, bytesWritten } = quiet(await connected());
    assert.deepEqual([bytesRead, bytesWritten], [0, 0]);
  });

  it('spend no stack trace on a reset that follows an end, and leave the limit as it was', async () => {
    const { stackTraceLimit } = Error;
    await serve((stream) => stream.end(() => stream.destroy()));
    const stream = (await connected(guest, { allowHalfOpen: true })).resume();
    await once(stream, 'end');
    await isDown(guest);
    const [error] = await once(stream.end('late'), 'error');
    assert.equal(error.code, 'ECONNRESET');
    assert.doesNotMatch(error.stack, /\n +at /);
    assert.equal(Error.stackTraceLimit, stackTraceLimit);
  });

  describe('deliver what has arrived before an error', () => {
    const ANSWER = pattern(200_000);
    /** Each takes a little, rests, and takes the rest. */
    const READERS = {
      'a data listener': (stream, take, rest) =>
        stream
          .on('data', take)
          .once('data', () => rest(stream.pause()).then(() => stream.resume())),
      'for await': async (stream, take, rest) => {
        try {
          for await (const chunk of stream) if (take(chunk) === 1) await rest();
        } catch {
          // The test hears of it too.
        }
      },
      'read()': async (stream, take, rest) => {
        await once(stream, 'readable');
        take(stream.read(1000));
        await rest();
        const readOn = () => {
          for (let chunk; (chunk = stream.read());) take(chunk);
        };
        readOn(stream.on('readable', readOn));
      },
    };

    for (const [name, read] of Object.entries(READERS)) {
      for (const [how, upload] of [
        ['only reads', ''],
        ['is uploading', Buffer.alloc(8 << 20)],
      ]) {
        for (const restMs of [60, 200]) {
          it(`to ${name} that ${how}, and rests for ${restMs / 20} s`, async () => {
            hurry();
            await serve((stream) => quiet(stream).write(ANSWER, () => stream.destroy()));
            const stream = guest.connect(to);
            stream.write(upload);
            const chunks = [];
            const ended = outcome(stream);
            const reading = read(
              stream,
              (chunk) => chunks.push(chunk),
              () => sleep(restMs),
            );
            assert.equal(await ended, 'ECONNRESET');
            await reading;
            assert.equal(hash(Buffer.concat(chunks)), hash(ANSWER));
          });
        }
      }
    }

    it('and fail a writer that would read only after its write', async () => {
      hurry();
      await serve((stream) => quiet(stream).write('no', () => stream.destroy()));
      const stream = quiet(guest.connect(to)).on('readable', () => {});
      const error = await new Promise((resolve) => stream.write(Buffer.alloc(8 << 20), resolve));
      assert.deepEqual([error.code, String(stream.read())], ['ECONNRESET', 'no']);
    });

    it('also behind TLS', async () => {
      const answer = (secure) => quiet(secure).write(ANSWER, () => secure.destroy());
      const secureServer = tls.createServer(SECURE.server, answer);
      const server = await serve((stream) => secureServer.emit('connection', stream));
      const secure = tls.connect({ ...SECURE.client, socket: guest.connect(to) });
      await once(secure, 'secureConnect');
      secure.write(Buffer.alloc(8 << 20));
      const [ended, chunks] = [outcome(secure), []];
      await until(() => server.connections === 0);
      await isDown(guest);
      secure.on('data', (chunk) => chunks.push(chunk));
      assert.deepEqual([await ended, hash(Buffer.concat(chunks))], ['ECONNRESET', hash(ANSWER)]);
    });
  });

  describe('differ from net on purpose', () => {
    it('in their errors, and in knowing the remote address while connecting', async () => {
      const stream = guest.connect(to);
      assert.deepEqual([stream.remoteAddress, stream.remotePort], ['1.0.0.0', 80]);
      const [{ name, address }] = await once(stream, 'error');
      assert.deepEqual([name, address], ['ArgoError', to]);
    });

    it('in telling a half-open stream that its peer has vanished', async () => {
      hurry();
      await serve((stream) => stream.end(() => stream.destroy()));
      assert.equal(await outcome(guest.connect({ ...to, allowHalfOpen: true })), 'ECONNRESET');
    });

    it('in resetting what has unsent data, even with resetOnDestroy off', async () => {
      const server = await serve(quiet, { pauseOnConnect: true });
      const [[accepted], stream] = await Promise.all([
        once(server, 'connection'),
        connected(guest, { resetOnDestroy: false }),
      ]);
      const written = new Promise((resolve) => stream.write(Buffer.alloc(8 << 20), resolve));
      stream.destroy();
      assert.deepEqual(
        [(await written).code, await outcome(accepted.resume())],
        ['ECANCELED', 'ECONNRESET'],
      );
    });
  });

  it("do not take their own delay for the server's", async () => {
    await serve(echo);
    const stream = guest.connect({ ...to, connectTimeout: 40 }).end('in time');
    block(120);
    assert.equal(String(await readAll(stream)), 'in time');
  });

  it('do not count the turns in which their own event loop was blocked', async () => {
    const peer = new WirePeer(dom0, 80, { domain: 1, port: 7 });
    const opened = connected(guest, { localPort: 7, connectTimeout: 40 });
    for (let turn = 0; turn < 11; turn++)
      await new Promise((done) => setImmediate(done, block(60)));
    peer.send(ACK, peer.read().id);
    await opened;
  });

  it('give TLS one error when they are destroyed beneath its write', async () => {
    const secureServer = tls.createServer(SECURE.server, (secure) => quiet(secure).pause());
    await serve((stream) => secureServer.emit('connection', stream));
    const socket = guest.connect(to);
    const secure = tls.connect({ ...SECURE.client, socket });
    await once(secure, 'secureConnect');
    const written = new Promise((resolve) => secure.write(Buffer.alloc(8 << 20), resolve));
    await until(() => socket.bytesWritten > 1 << 20);
    const events = story(secure);
    socket.destroy(Object.assign(new Error(), { code: 'MINE' }));
    assert.deepEqual(await events, ['MINE', 'close']);
    await written;
  });

  it('do not time out while a long write gets on', async () => {
    await serve((stream) =>
      quiet(stream).on('data', () => sleep(4, stream.pause()).then(() => stream.resume())),
    );
    const stream = await connected();
    let [ticks, timeouts] = [0, 0];
    stream.on('timeout', () => timeouts++).write(Buffer.alloc(64 << 20));
    const sent = () => guest.stats().connections[0].bytesSent;
    for (let before = -1; ticks < 3; ticks++) {
      await until(() => sent() > before);
      before = sent();
      stream._onTimeout();
    }
    assert.equal(timeouts, 0);
    stream._onTimeout();
    assert.equal(timeouts, 1);
  });

  it('refuse the addresses of a blockList', async () => {
    const blockList = new net.BlockList();
    blockList.addRange('1.0.0.0', '1.0.0.1');
    await serve(assert.fail, { blockList });
    assert.equal(await outcome(guest.connect(to)), 'ECONNREFUSED');
    assert.equal(await outcome(guest.connect({ ...to, blockList })), 'ERR_IP_BLOCKED');
  });

  it('tell a refusal from a port where nothing listens, and how to give a name', async () => {
    const argo = await world.open();
    const at = { domain: argo.domain, partner: argo.domain, port: world.port() };
    const failure = async () => (await once(argo.connect(at), 'error'))[0].message;
    assert.match(await failure(), /ECONNREFUSED.*nothing there/);
    const server = await listening(argo.createServer(), at);
    server.maxConnections = 1;
    server.on('connection', (stream) => stream.on('error', () => {}));
    await once(
      argo.connect(at).on('error', () => {}),
      'connect',
    );
    assert.match(await failure(), /ECONNREFUSED.*the server refused/);
    assert.throws(() => argo.connect({ domain: 'web', port: 80 }), /host: 'NAME.argo'/);
  });

  it('still carry TLS and HTTP/2 if Node hides its JSStream', async () => {
    const program = async () => {
      const tls = require('node:tls');
      const { TLSSocket } = tls;
      const argo = await require('.').open();
      tls.TLSSocket = process.binding = undefined;
      const probe = argo.connect({ domain: 0, port: 1 }).destroy();
      tls.TLSSocket = TLSSocket;
      const results = [
        probe instanceof require('node:net').Socket,
        probe instanceof require('node:stream').Duplex,
      ];
      for (const [port, name] of ['http', 'http2', 'tls'].entries()) {
        const { serve, call, expected } = require('./test/support/protocols').protocols[name];
        const at = { domain: 0, partner: 0, port: port + 10 };
        argo.createServer({ allowHalfOpen: name === 'tls' }, serve()).listen(at);
        results.push(String(await call(argo, at)) === String(expected));
      }
      console.log(results.join());
      await argo.close();
    };
    const { stdout, stderr } = await (await world.here()).run('node', ['-e', `(${program})()`]);
    assert.deepEqual([stdout, stderr], ['false,true,true,true,true\n', '']);
  });

  for (const flags of [[], ['--pending-deprecation']]) {
    it(`find JSStream in silence, with the flags [${flags}]`, async () => {
      const program = async () => {
        const stream = (await require('.').open()).connect({ domain: 0, port: 1 });
        console.log(
          stream._handle.isStreamBase,
          process.moduleLoadList.includes('NativeModule tls'),
        );
        stream.destroy();
      };
      const { stdout, stderr } = await (
        await world.here()
      ).run('node', [...flags, '-e', `(${program})()`]);
      assert.deepEqual([stdout, stderr], [`true ${flags.length > 0}\n`, '']);
    });
  }

  it('pass plain data, and HTTP, around JSStream', async () => {
    const web = http.createServer((request, response) => request.pipe(response));
    const server = await serve((stream) => web.emit('connection', stream));
    const agent = guest.createAgent({ keepAlive: true });
    const request = http.request({ host: '0.argo', agent, method: 'POST' }).end('x');
    const [[accepted], [response]] = await Promise.all([
      once(server, 'connection'),
      once(request, 'response'),
    ]);
    const streams = [accepted, request.socket];
    assert.equal(await text(response), 'x');
    assert.deepEqual(
      streams.map(({ connection }) => connection.isWrapped),
      [false, false],
    );
  });

  describe('by name', () => {
    const hello = (argo) =>
      listening(
        argo.createServer((stream) => quiet(stream).end(`I am ${argo.domain}`)),
        { port: 80, partner: 0 },
      );

    it('list and look up domains', async () => {
      assert.deepEqual((await dom0.domains()).at(-1), { domain: 1, name: 'Web' });
      assert.equal(await dom0.lookup('wEB'), 1);
      await assert.rejects(dom0.lookup('db'), { code: 'ENOTFOUND' });
      await assert.rejects(dom0.lookup(5), /"name"/);
    });

    it('connect to any form of host, and refuse others', async () => {
      await hello(guest);
      for (const host of ['web.argo', '1.argo', '1.0.0.1']) {
        assert.equal(await text(dom0.connect({ host, port: 80 })), 'I am 1');
      }
      const stream = dom0.connect({ host: 'WEB.argo', port: 80 });
      assert.deepEqual(await once(stream, 'lookup'), [null, '1.0.0.1', 4, 'WEB.argo']);
      assert.equal(stream.remoteDomain, 1);
      assert.equal(await outcome(dom0.connect({ host: 'db.argo', port: 80 })), 'ENOTFOUND');
      assert.throws(() => dom0.connect({ host: 'example.org', port: 80 }), /"host" must be NAME/);
    });

    it('wait for a guest to boot, and find it again after a reboot', async () => {
      const agent = dom0.createAgent({ wait: true });
      const web = http.createServer((request, response) =>
        response.end(request.socket.localAddress),
      );
      for (const id of [5, 6]) {
        const request = http.get({ host: 'db.argo', agent });
        const answered = once(request, 'response');
        await once((await once(request, 'socket'))[0], 'lookup');
        await bus.createDomain(id, { name: 'db' });
        const server = (await bus.open(id)).createServer((stream) =>
          web.emit('connection', stream),
        );
        server.listen({ port: 80, partner: 0 });
        assert.equal(await text((await answered)[0]), `1.0.0.${id}`);
        await bus.destroyDomain(id);
      }
    });
  });

  describe('with partners that change', () => {
    it('let in one that is added, and reset only the streams of one that is removed', async () => {
      const ends = new Map();
      const server = await serve((stream) => ends.set(stream.remoteDomain, outcome(echo(stream))));
      const other = await bus.open(2);
      assert.equal(await outcome(other.connect(to)), 'ECONNREFUSED');
      await until(async () => (await once(server.addPartner(2), 'partnerAdded'))[0] === 2);
      const [stays, goes] = [await connected(guest), await connected(other)];
      assert.deepEqual([server.partners, server.removePartner(2).partners], [[1, 2], [1]]);
      assert.deepEqual(
        await Promise.all([
          once(server, 'partnerGone'),
          outcome(goes),
          ends.get(2),
          outcome(other.connect(to)),
        ]),
        [[2], 'ECONNRESET', 'ECONNRESET', 'ECONNREFUSED'],
      );
      assert.equal(await text(stays.end('fine')), 'fine');
    });

    it("reset what came through 'any' when that is removed, and from before a new listen()", async () => {
      const server = await serve(echo, {}, [1, 'any']);
      const [stays, goes] = [await connected(guest), await connected(await bus.open(2))];
      await listening(server.close(), { port: 80, partner: [1, 'any'] });
      server.removePartner('any');
      assert.deepEqual(
        [await outcome(goes), await text(stays.end('fine'))],
        ['ECONNRESET', 'fine'],
      );
    });

    it("serve each new guest, and end a dead one's streams after their data", async () => {
      const server = await serve(quiet, {}, 'each');
      await bus.createDomain(7);
      await until(() => server.partners.includes(7));
      const stream = quiet((await bus.open(7)).connect(to));
      const [accepted] = await once(server, 'connection');
      await new Promise((resolve) => stream.write('last words', resolve));
      const gone = once(server, 'partnerGone');
      await bus.destroyDomain(7);
      assert.deepEqual(await gone, [7]);
      const heard = [];
      assert.equal(await outcome(accepted.on('data', (data) => heard.push(data))), 'ECONNRESET');
      assert.deepEqual([heard.join(''), server.listening], ['last words', true]);
    });
  });
});
