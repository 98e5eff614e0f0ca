// Runs in a PV guest that has both privcmd and the argo-linux driver. Each test shows an oddity of the
// driver, with a peer that is steered message by message, and then what the driver backend makes of it.
const assert = require('node:assert/strict');
const { execSync } = require('node:child_process');
const fs = require('node:fs');
const net = require('node:net');

const { diagnose, open } = require('../..');
const { ERRNO } = require('../../dist/abi');
const helpers = require('../support/helpers');
const { ACK, DATA, RST, SYN, WirePeer } = require('../support/wire-peer');
const { world } = require('../support/world');
const { allowPages } = require('../support/xen-settings');
const { ANY, DriverSocket, PEEK, READABLE, TRUNC, WRITABLE } = require('./driver-socket');
const { watchKernelLog } = require('./kernel-log');

const { hash, listening, once, outcome, pattern, range, readAll, sleep, thrown, until } = helpers;
const [DATAGRAM, STREAM] = [0x6447724d, 0x3574526d];
const EINPROGRESS = 115;
/** Long enough for the driver to do what it is going to. A slow machine only weakens a test. */
const QUIET_MS = 150;

before(() => fs.existsSync('/dev/argo_stream') || execSync('insmod /modules/xen-argo.ko'));

describe("the argo-linux driver's traps", () => {
  let raw, argo, self, at, there, peer, kernelTrouble;

  before(() => {
    kernelTrouble = watchKernelLog();
  });

  beforeEach(async () => {
    raw = await open({ backend: 'xen' });
    argo = await open({ backend: 'driver' });
    world.after(() => Promise.all([argo.close(), raw.close()]));
    self = raw.domain;
    renew();
  });

  after(() => assert.deepEqual(kernelTrouble(), []));

  /** `at` is the driver's address, and `there` that of `peer`. */
  function renew() {
    [at, there] = range(2).map(() => ({ domain: self, port: world.port() }));
    peer = new WirePeer(raw, there.port, at);
  }

  /** A process in which the driver backend cannot learn the domain's id. */
  async function ordinaryUser() {
    const here = await world.here();
    await here.sh('chmod 666 /dev/argo_stream /dev/argo_dgram');
    return here.actor(world.ordinaryUser);
  }

  async function accepted(listener, id = 1) {
    peer.send(SYN, id);
    const socket = await until(() => listener.accept());
    assert.equal((await peer.next()).flags, ACK);
    return socket;
  }

  async function connecting() {
    const socket = DriverSocket.bound('stream', at.port, self);
    assert.equal(socket.connect(there), -EINPROGRESS);
    return { socket, id: (await peer.next()).id };
  }

  /** A stream of ours to a new `peer`. */
  async function ourClient(options) {
    renew();
    const stream = argo.connect({ ...there, localPort: at.port, ...options });
    const { id } = await peer.next();
    peer.send(ACK, id);
    await once(stream, 'connect');
    return { stream, id };
  }

  async function ourServer(...args) {
    renew();
    return listening(argo.createServer(...args), { port: at.port, partner: self });
  }

  async function ourAccepted(server, id = 1) {
    peer.send(SYN, id);
    const [stream] = await once(server, 'connection');
    assert.equal((await peer.next()).flags, ACK);
    return stream;
  }

  async function receiveData(size) {
    const parts = [];
    for (let got = 0; got < size; got += parts.at(-1).length) parts.push((await peer.next()).data);
    return Buffer.concat(parts);
  }

  it('1: open discards O_NONBLOCK, yet an unanswered connect does not block us', async () => {
    assert.equal(DriverSocket.open('stream').flags & fs.constants.O_NONBLOCK, 0);

    const stream = argo.connect({ ...there, localPort: at.port });
    const { id } = await peer.next();
    assert.equal(stream.connecting, true);
    peer.send(ACK, id);
    await once(stream, 'connect');
  });

  it('2: an accepted descriptor is blocking and no socket, yet reading it does not block us', async () => {
    const socket = await accepted(DriverSocket.listening(at.port, self));
    const O_CLOEXEC = 0o2000000;
    assert.equal(socket.flags & (fs.constants.O_NONBLOCK | O_CLOEXEC), O_CLOEXEC);
    assert.throws(() => new net.Socket({ fd: socket.file.fd }), { code: 'ERR_INVALID_FD_TYPE' });

    const stream = await ourAccepted(await ourServer());
    // It makes the descriptor readable, with nothing to read.
    peer.send(DATA, 1);
    await sleep(QUIET_MS);
    peer.send(DATA, 1, 'hello');
    assert.equal(String((await once(stream, 'data'))[0]), 'hello');
  });

  it('3: a watch that began while connecting misses data, and ours does not', async () => {
    const { socket, id } = await connecting();
    socket.watchFor(READABLE);
    await sleep(QUIET_MS);
    peer.send(ACK, id);
    await sleep(QUIET_MS);
    peer.send(DATA, id, 'hello');
    await sleep(QUIET_MS);
    assert.equal(socket.ready, false);
    socket.watchFor(READABLE);
    await until(() => socket.ready);

    const ours = await ourClient();
    for (const text of ['one', 'two']) {
      await sleep(text === 'one' ? QUIET_MS : 1100);
      peer.send(DATA, ours.id, text);
      assert.equal(String((await once(ours.stream, 'data'))[0]), text);
    }
  });

  it('4: a full peer polls writable, and we wait for it without spinning', async () => {
    const socket = await accepted(DriverSocket.listening(at.port, self));
    while (socket.send(Buffer.alloc(30_000)) > 0);
    socket.watchFor(WRITABLE);
    await until(() => socket.ready);
    assert.equal(socket.send(Buffer.alloc(30_000)), -ERRNO.EAGAIN);

    const { stream } = await ourClient();
    const data = pattern(400_000);
    stream.write(data);
    let turns = 0;
    const count = () => (turns++, (watcher = setImmediate(count).unref()));
    let watcher = setImmediate(count).unref();
    await sleep(1000);
    clearImmediate(watcher);
    assert.ok(turns < 200, `the event loop turned ${turns} times`);
    assert.equal(hash(await receiveData(data.length)), hash(data));
  });

  it('5: connecting has no time limit, and no error until it is refused', async () => {
    const { socket, id } = await connecting();
    assert.equal(socket.connectError(), 0);
    peer.send(ACK, id);
    peer.send(RST, id);
    await until(() => !socket.isConnected);
    assert.equal(socket.connectError(), 0);

    renew();
    assert.equal(await outcome(argo.connect({ ...there, connectTimeout: 200 })), 'ETIMEDOUT');
    renew();
    const refused = outcome(argo.connect({ ...there, localPort: at.port }));
    peer.send(RST, (await peer.next()).id);
    assert.equal(await refused, 'ECONNREFUSED');
  });

  it('6: RST drops unread data, so we read ahead, and put off our own RST', async () => {
    const socket = await accepted(DriverSocket.listening(at.port, self));
    assert.deepEqual([socket.send(Buffer.alloc(0)), peer.read()], [0, undefined]);
    peer.send(DATA, 1, 'lost');
    peer.send(RST, 1);
    await until(() => !socket.isConnected);
    assert.equal(socket.receive(), 0);

    const paused = await ourAccepted(await ourServer());
    const data = pattern(500_000);
    for (let sent = 0; sent < data.length; sent += 25_000)
      await until(() => peer.send(DATA, 1, data.subarray(sent, sent + 25_000)));
    await until(() => raw.notify([at])[0].empty);
    await sleep(QUIET_MS);
    peer.send(RST, 1);
    assert.equal(hash(await readAll(paused)), hash(data));

    for (const close of ['end', 'destroy']) {
      const { stream } = await ourClient();
      const start = performance.now();
      await new Promise((resolve) => stream.write('last words', resolve));
      stream[close]();
      assert.deepEqual([(await peer.next()).flags, (await peer.next()).flags], [DATA, RST]);
      assert.ok(performance.now() - start > 900, close);
    }
  });

  it('6: nothing is lost from our own rings, however late it is read', async () => {
    const data = pattern(3 << 20);
    const server = await ourServer();
    for (const size of [1, 200_000, data.length]) {
      raw.connect(at).end(data.subarray(0, size));
      const [stream] = await once(server, 'connection');
      await sleep(size === data.length ? 1500 : QUIET_MS);
      assert.equal(hash(await readAll(stream)), hash(data.subarray(0, size)));
    }
  });

  it('7: a ring that goes without RST shows in the next send', async () => {
    const socket = await accepted(DriverSocket.listening(at.port, self));
    socket.watchFor(READABLE);
    peer.ring.close();
    await sleep(QUIET_MS);
    assert.deepEqual([socket.ready, socket.send(Buffer.of(1))], [false, -ERRNO.ECONNREFUSED]);

    const { stream, id } = await ourClient();
    peer.send(DATA, id, 'last words');
    peer.ring.close();
    let text = '';
    stream.on('data', (data) => (text += data)).write('anyone?');
    assert.deepEqual([await outcome(stream), text], ['ECONNRESET', 'last words']);
  });

  it("7: a client's ring takes a datagram for a segment", async () => {
    const { socket, id } = await connecting();
    peer.sendRaw([Uint32Array.of(RST, id)], DATAGRAM);
    await until(() => !socket.isConnected);
  });

  it('8: a fourth SYN stalls the ring until the next interrupt', async () => {
    const listener = DriverSocket.listening(at.port, self);
    // Their ACKs go nowhere, since one to this domain would be that interrupt.
    const call = (id) =>
      raw.sendv({ to: at, fromPort: 1, type: STREAM, data: Uint32Array.of(SYN, id) });
    range(4).forEach(call);
    await sleep(QUIET_MS);
    for (let i = 0; i < 3; i++) await until(() => listener.accept());
    await sleep(QUIET_MS);
    assert.equal(listener.accept(), undefined);
    raw.sendv({ to: there, data: Buffer.of(1) });
    await until(() => listener.accept());

    let count = 0;
    await ourServer((stream) => (count++, stream.on('error', () => {})));
    range(20).forEach(call);
    await until(() => count === 20);
  });

  it('8: a fourth unread segment stalls its neighbours, until stallTimeout', async () => {
    const listener = DriverSocket.listening(at.port, self);
    const [first, second] = [await accepted(listener, 1), await accepted(listener, 2)];
    for (const id of [1, 1, 1, 1, 2]) peer.send(DATA, id, 'x');
    await sleep(QUIET_MS);
    assert.equal(second.receive(), -ERRNO.EAGAIN);
    assert.equal(first.receive(1), 1);
    assert.equal(second.receive(), 1);

    const server = await ourServer({ stallTimeout: 300 });
    const [unread, neighbour] = [await ourAccepted(server, 1), await ourAccepted(server, 2)];
    const ended = outcome(unread);
    const heard = once(neighbour, 'data');
    const segment = Buffer.alloc(30_000);
    for (let i = 0; i < 60; i++) await until(() => peer.send(DATA, 1, segment));
    await until(() => peer.send(DATA, 2, 'hello'));
    assert.equal(String((await heard)[0]), 'hello');
    unread.resume();
    assert.equal(await ended, 'ENOBUFS');
  });

  it('8: a reader can outrun the driver and stall its ring, so one interrupt follows our last read', async () => {
    const interrupts = () =>
      /^ *\d+:([\d ]+) .* argo$/m.exec(fs.readFileSync('/proc/interrupts', 'utf8'))[1];
    const { stream, id } = await ourClient();
    peer.send(DATA, id, 'x');
    await once(stream, 'data');
    const before = interrupts();
    await until(() => interrupts() !== before);
    const after = interrupts();
    await sleep(2500);
    assert.equal(interrupts(), after);
  });

  it("8: a server that does not know its domain's id gets that interrupt from a client", async () => {
    const user = await ordinaryUser();
    const serve = ({ argo, listening }, options) =>
      listening(
        argo.createServer((stream) => stream.resume()),
        options,
      ).then(() => {});
    await user.run(serve, { port: at.port, partner: self });
    peer.send(SYN, 1);
    assert.equal((await peer.next()).flags, ACK);
    peer.send(DATA, 1, 'x');
    assert.equal((await peer.next()).flags, SYN);
  });

  it('9: some ring sizes are refused, and we take them all', async () => {
    const refused = range(256)
      .map((i) => 4096 + 16 * i)
      .filter((size) => {
        const socket = DriverSocket.open('dgram');
        const result = socket.bind(at.port, self, size);
        socket.close();
        return result === -ERRNO.EINVAL;
      });
    assert.deepEqual(refused, [4096, 8144, 8160, 8176]);

    for (const ringSize of [48, 4080, 8128, ...refused, 65_536, 16_777_152]) {
      const socket = argo.createSocket({ partner: self, ringSize });
      const { maxMessageSize } = raw.notify([{ domain: self, port: socket.port }])[0];
      assert.ok(Math.abs(maxMessageSize + 32 - ringSize) <= 80, String(ringSize));
      socket.close();
    }
  });

  it("10: a message must fit the sender's ring and the peer's, so we cut streams to both", async () => {
    const small = DriverSocket.bound('dgram', world.port(), self, 1024);
    assert.equal(small.send(Buffer.alloc(1008), there), 1008);
    assert.equal(small.send(Buffer.alloc(1009), there), -ERRNO.EMSGSIZE);
    renew();
    const socket = await accepted(DriverSocket.listening(at.port, self));
    assert.equal(socket.send(Buffer.alloc(50_000)), 32_748);

    const data = pattern(40_000);
    for (const [ringSize, theirs] of [
      [1024, undefined],
      [undefined, 1024],
    ]) {
      renew();
      const server = raw.createServer();
      await listening(server, { port: at.port, partner: self, ringSize: theirs });
      argo.connect({ ...at, ringSize }).end(data);
      assert.equal(hash(await readAll((await once(server, 'connection'))[0])), hash(data));
    }
  });

  it('11: Xen cannot read a page that was never touched, so we touch it', async () => {
    const untouched = () => Buffer.alloc(64 << 20).subarray(32 << 20, (32 << 20) + 20_000);
    const socket = await accepted(DriverSocket.listening(at.port, self));
    assert.equal(socket.file.write(untouched()), -ERRNO.EFAULT);

    const { stream } = await ourClient();
    stream.write(untouched());
    assert.deepEqual(await receiveData(20_000), Buffer.alloc(20_000));
  });

  // Reading it would oops the kernel, so only our side is tried.
  it('12: we keep no datagram descriptor that is not bound', () => {
    const held = () =>
      fs
        .readdirSync('/proc/self/fd')
        .filter(
          (fd) =>
            thrown(() =>
              assert.equal(fs.readlinkSync(`/proc/self/fd/${fd}`), '/dev/argo_dgram'),
            ) === undefined,
        );
    assert.throws(() => argo.createSocket({ partner: world.nobody }), { code: 'ESRCH' });
    assert.throws(() => argo.createSocket({ partner: self, type: 7 }), { code: 'ENOTSUP' });
    assert.equal(held().length, 0);
    const socket = argo.createSocket({ partner: self });
    assert.throws(() => argo.createSocket({ port: socket.port, partner: self }), {
      code: 'EADDRINUSE',
    });
    assert.equal(held().length, 1);
  });

  it('13: a datagram is cut to the buffer, and ours hold the largest', async () => {
    const socket = DriverSocket.bound('dgram', at.port, self);
    peer.sendRaw(Buffer.alloc(100), DATAGRAM);
    assert.deepEqual(
      [socket.receive(10, PEEK | TRUNC), socket.receive(10), socket.receive()],
      [100, 10, -ERRNO.EAGAIN],
    );

    renew();
    const ours = argo.createSocket({ port: at.port, partner: self, ringSize: 300_000 });
    const largest = pattern(raw.notify([at])[0].maxMessageSize);
    for (const data of [largest, Buffer.alloc(0)]) {
      peer.sendRaw(data, DATAGRAM);
      const [got, from] = await once(ours, 'message');
      assert.deepEqual([hash(got), from], [hash(data), there]);
    }
  });

  it("14: a closed listener's port is dead while it has connections, and ours refuses or listens again", async () => {
    const listener = DriverSocket.listening(at.port, self);
    await accepted(listener);
    listener.close();
    peer.send(SYN, 2);
    await sleep(QUIET_MS);
    assert.equal(peer.read(), undefined);
    assert.equal(DriverSocket.open('stream').bind(at.port, self), -ERRNO.EADDRINUSE);

    const server = await ourServer();
    await ourAccepted(server);
    server.close();
    peer.send(SYN, 2);
    assert.deepEqual([(await peer.next()).flags, (await peer.next()).flags], [ACK, RST]);
    await ourAccepted(await listening(argo.createServer(), { port: at.port, partner: self }), 3);
  });

  it('15: bind takes over a privcmd ring of the same size, and we ask for another', async () => {
    for (const ringSize of [undefined, 1024]) {
      const { port } = raw.createSocket({ partner: self, ringSize });
      assert.throws(() => argo.createSocket({ port, partner: self, ringSize }), {
        code: 'EADDRINUSE',
      });
    }

    const thief = DriverSocket.open('dgram');
    assert.equal(thief.bind(there.port, self, 131_008), 0);
    raw.sendv({ to: there, type: DATAGRAM, data: Buffer.of(1) });
    assert.deepEqual([thief.receive(), peer.read()], [1, undefined]);
    thief.close();
  });

  it('15: no default size of ours lets a C program, or this backend, take a ring', async () => {
    const server = await listening(raw.createServer(), { port: world.port(), partner: self });
    const ports = [
      raw.createSocket({ partner: self }).port,
      raw.registerRing({ port: world.port(), partner: self }).port,
      server.address().port,
    ];
    for (const port of ports) {
      assert.equal(DriverSocket.open('dgram').bind(port, self), -ERRNO.EEXIST);
      for (const ringSize of [130_992, 262_064])
        assert.throws(() => argo.createSocket({ port, partner: self, ringSize }), {
          code: 'EADDRINUSE',
        });
    }
  });

  // 16, a restore, takes dom0: see driver-events.test.js.

  it('17: the driver does not know the id of its domain, and we do if xenstore tells', async () => {
    assert.equal(DriverSocket.bound('dgram', at.port, self).ownDomain, ANY);
    assert.equal(argo.domain, self);
    assert.equal((await ordinaryUser()).domain, ANY);
  });
});

describe("'auto' beside the driver", () => {
  const chosen = async () => [(await world.open()).backend, diagnose().backend];

  it('keeps to privcmd where that works', async () => {
    assert.deepEqual(await chosen(), ['xen', 'xen']);
  });

  it('takes the driver where privcmd opens, and its first ring would fail', async () => {
    allowPages(0);
    assert.deepEqual(await chosen(), ['driver', 'driver']);
    assert.match(diagnose().checks.find(({ name }) => name === 'privcmd').detail, /gntalloc/);
  });
});
