// Runs in dom0, against the real argo-linux driver in a guest.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { cli, follow, shell } = require('../support/cli');
const { hash, listening, once, outcome, pattern, range, readAll } = require('../support/helpers');
const { world } = require('../support/world');

/** Without it, an x86 guest polls whether or not the driver is there. */
const WANTS_INTERRUPT = { XEN_ARGO_WAKE_UPS: 'interrupt' };

describe('against the argo-linux driver', () => {
  let guest, dom0, argo, to;
  const large = Buffer.alloc(4 << 20, pattern(1_000_003));
  const sh = async (line) => (await guest.run('sh', ['-c', line])).stdout.trim();
  const hashThere = async (file) => (await sh(`md5sum ${file}; rm ${file}`)).split(' ')[0];

  /** Starts driver-peer. Unless it is the one that connects, this waits until it is ready. */
  async function driver(role, ...args) {
    const peer = follow(guest.spawn('driver-peer', [role, 0, to.port, ...args].map(String)));
    if (role !== 'connect') await peer.ready(/ready/);
    return peer;
  }

  /** A stream to driver-peer, which has the given role. */
  async function streamWith(role, ...args) {
    if (role === 'listen') return { peer: await driver(role, ...args), stream: argo.connect(to) };
    const server = await listening(argo.createServer(), { port: to.port, partner: guest.id });
    const [[stream], peer] = await Promise.all([once(server, 'connection'), driver(role, ...args)]);
    server.close();
    return { peer, stream };
  }

  async function assertSucceeded(peer) {
    assert.deepEqual([(await peer.done).code, peer.stderr], [0, '']);
  }

  before(async () => {
    [guest, dom0] = [await world.there(), await world.here()];
    assert.equal((await guest.run('insmod', ['/modules/xen-argo.ko'])).code, 0);
    await sh(
      'head -c 1000003 /dev/urandom >/tmp/small; for i in 1 2 3 4; do cat /tmp/small; done >/tmp/large',
    );
  });

  beforeEach(async () => {
    argo = await world.open();
    to = { domain: guest.id, port: world.port() };
  });

  it('datagrams go both ways, batched ones too', async () => {
    const peer = await driver('datagram', 'echo', 500);
    const socket = argo.createSocket({ partner: guest.id });
    const sent = range(500).map((i) => pattern(1 + ((i * 37) % 2000), i));
    for (const data of sent) socket.send(data, to);
    const received = [];
    for await (const { data, from } of socket) {
      assert.deepEqual(from, to);
      if (received.push(data) === sent.length) break;
    }
    assert.deepEqual(received.map(hash), sent.map(hash));
    await assertSucceeded(peer);
  });

  for (const role of ['listen', 'connect']) {
    describe(`when the driver is the one to ${role}`, () => {
      it('an echo comes back, and the end is clean', async () => {
        const { peer, stream } = await streamWith(role, 'echo');
        stream.write('hello');
        assert.deepEqual(
          [String((await once(stream, 'data'))[0]), stream.extended],
          ['hello', false],
        );
        assert.equal(await outcome(stream.end()), 'clean');
        await assertSucceeded(peer);
      });

      it('megabytes go there', async () => {
        const { peer, stream } = await streamWith(role, 'receive', '/tmp/received');
        assert.equal(await outcome(stream.end(large)), 'clean');
        await assertSucceeded(peer);
        assert.equal(await hashThere('/tmp/received'), hash(large));
      });

      it('megabytes come here, though it closes at once', async () => {
        const { peer, stream } = await streamWith(role, 'send', '/tmp/large');
        assert.equal(hash(await readAll(stream)), await sh('md5sum </tmp/large | cut -c-32'));
        await assertSucceeded(peer);
      });

      it('a slow reader loses nothing when we write and close at once', async () => {
        const { peer, stream } = await streamWith(role, 'receive', '/tmp/received', 50_000);
        const data = pattern(150_000);
        await new Promise((resolve) => stream.write(data, resolve));
        await outcome(stream.end());
        await assertSucceeded(peer);
        assert.equal(await hashThere('/tmp/received'), hash(data));
      });
    });
  }

  it('300 streams at once reach its listener, and leave pages for a server of ours', async () => {
    const peer = await driver('listen', 'many', 300);
    const streams = range(300).map(() => argo.connect({ ...to, connectTimeout: 0 }));
    await Promise.all(streams.map((stream) => once(stream, 'connect')));
    await listening(argo.createServer(), { port: to.port, partner: guest.id });
    for (const [i, stream] of streams.entries()) stream.write(String(i));
    assert.deepEqual((await Promise.all(streams.map(readAll))).map(Number), range(300));
    await assertSucceeded(peer);
  });

  it('each side refuses the other', async () => {
    assert.equal(await outcome(argo.connect(to)), 'ECONNREFUSED');
    assert.match((await (await driver('connect', 'echo')).done).stderr, /refused/);
    const server = await listening(argo.createServer(), { port: to.port, partner: guest.id });
    server.maxConnections = 0;
    assert.equal((await (await driver('connect', 'echo')).done).code, 1);
  });

  it('cat moves a file each way', async () => {
    const file = world.file('file');
    await driver('listen', 'send', '/tmp/small');
    assert.equal(
      (await shell(dom0, `xen-argo cat -d ${guest.id} -p ${to.port} </dev/null >${file}`)).code,
      0,
    );
    assert.equal(hash(fs.readFileSync(file)), await sh('md5sum </tmp/small | cut -c-32'));
    to.port = world.port();
    const peer = await driver('listen', 'receive', '/tmp/received');
    assert.equal((await shell(dom0, `xen-argo cat -d ${guest.id} -p ${to.port} <${file}`)).code, 0);
    await assertSucceeded(peer);
    assert.equal(await hashThere('/tmp/received'), hash(fs.readFileSync(file)));
  });

  it('ttcp sends and receives', async () => {
    const peer = await driver('listen', 'receive', '/tmp/received');
    assert.match(
      (await cli(dom0, `ttcp -t -s -n 100 -p ${to.port} ${guest.id}`)).stderr,
      /819200 bytes in/,
    );
    await assertSucceeded(peer);
    assert.equal(await sh('wc -c </tmp/received; head -c 4 /tmp/received'), '819200\n !"#');

    const receiver = follow(
      dom0.spawn('xen-argo', ['ttcp', '-r', '-d', 'any', '-s', '-p', String(to.port)]),
    );
    await receiver.ready(/listening/);
    await driver('connect', 'send', '/tmp/small');
    assert.match((await receiver.done).stderr, /ttcp-r: 1000003 bytes in/);
  });

  it("beside the driver we poll and say so, and leave the driver's ring alone", async () => {
    const peer = await driver('datagram', 'echo', 1);
    const actor = await guest.actor({ env: WANTS_INTERRUPT });
    const { wakeUps, checks } = await actor.run(({ library }) => library.diagnose());
    assert.deepEqual(
      [wakeUps, checks.some(({ detail }) => /argo-linux/.test(detail))],
      ['polling', true],
    );
    const bind = ({ argo }, port) => {
      const own = argo.createSocket({ port, partner: 0 });
      own.on('message', (data, from) => own.send(data, from));
    };
    await assert.rejects(actor.run(bind, to.port), { code: 'EADDRINUSE' });
    await actor.run(bind, 1);
    const socket = argo.createSocket({ partner: guest.id });
    for (const port of [1, to.port]) {
      socket.send('anyone?', { ...to, port });
      assert.equal((await once(socket, 'message'))[1].port, port);
    }
    await assertSucceeded(peer);
  });

  // Last, and its process outlives it: closing would take the interrupt from the driver.
  describe('when the driver is loaded after us', () => {
    it('we still hear, by polling if it has taken the interrupt', async () => {
      await sh('rmmod xen_argo');
      const actor = await guest.actor({ env: WANTS_INTERRUPT, lasting: true });
      await actor.run(({ argo, kept, once }, port) => {
        kept.heard = once(argo.createSocket({ port, partner: 0 }), 'message');
      }, to.port);
      const wakeUps = ({ argo }) => argo.state.hypervisor.signal.kind;
      assert.equal(await actor.run(wakeUps), 'interrupt');
      await sh('insmod /modules/xen-argo.ko');
      await argo.createSocket({ partner: guest.id }).send('hello', to);
      assert.equal(await actor.run(async ({ kept }) => String((await kept.heard)[0])), 'hello');
      // It fails to start if Linux has moved our interrupt off the first CPU.
      const hasStarted = (await sh('ls /dev')).includes('argo_dgram');
      assert.equal(await actor.run(wakeUps), hasStarted ? 'polling' : 'interrupt');
    });
  });
});
