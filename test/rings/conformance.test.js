// Runs on Xen too, with one domain.
// The backend contract. It runs unchanged on the software backend and in each kind of Xen guest.
const assert = require('node:assert/strict');

const { ArgoError } = require('../..');
const { MAX_RING_SIZE } = require('xen-argo/abi');
const { follow } = require('../support/cli');
const {
  exists,
  fillRing,
  numbered,
  once,
  pattern,
  range,
  sleep,
  until,
} = require('../support/helpers');
const { world } = require('../support/world');

describe('the four operations', () => {
  let argo, port, partner, to;
  const register = (options) => argo.registerRing({ port, partner, size: 4096, ...options });
  const send = (...data) => argo.sendv({ to, fromPort: 7, type: 9, data });
  const status = (spaceRequired) => argo.notify([{ ...to, spaceRequired }])[0];

  beforeEach(async () => {
    argo = await world.open();
    port = world.port();
    partner = argo.domain;
    to = { domain: argo.domain, port };
  });

  it('runs on the backend that it is meant to', () => {
    assert.equal(argo.backend, world.onXen ? 'xen' : 'software');
  });

  describe('register_ring', () => {
    it('refuses a second ring with the same port and partner, and leaves the first alone', () => {
      const ring = register();
      assert.throws(register, {
        name: 'ArgoError',
        code: 'EEXIST',
        errno: -17,
        syscall: 'register_ring',
        address: to,
      });
      send(Buffer.from('still here'));
      assert.equal(ring.read().data.toString(), 'still here');
    });

    it('refuses a partner that does not exist', () => {
      assert.throws(() => register({ partner: world.nobody }), { code: 'ESRCH' });
    });

    it('takes 128 rings, and explains the 129th', () => {
      const rings = range(128).map((i) => register({ port: i, size: 48 }));
      assert.throws(register, { code: 'ENOSPC', message: /128 rings/ });
      rings[5].close();
      assert.equal(register().port, port);
    });

    it('makes the smallest ring', () => {
      const ring = register({ size: 48 });
      for (const i of range(7)) {
        send(pattern(16, i));
        assert.throws(send, { code: 'EAGAIN' });
        assert.deepEqual(ring.read().data, pattern(16, i));
      }
    });

    it('makes the largest ring', () => {
      require('../support/xen-settings').allowPages(8192);
      const ring = register({ size: MAX_RING_SIZE });
      const data = Buffer.alloc(ring.maxMessageSize, pattern(4099));
      send(Buffer.from('so that it wraps'));
      ring.read();
      assert.equal(send(data), MAX_RING_SIZE - 32);
      assert.ok(ring.read().data.equals(data));
    });
  });

  describe('unregister_ring', () => {
    it('removes the ring and frees its port', async () => {
      const ring = register();
      ring.close();
      assert.throws(send, { code: 'ECONNREFUSED', syscall: 'sendv', address: to });
      await once(ring, 'close');
      assert.equal(register().read(), null);
    });
  });

  describe('sendv', () => {
    it('carries the source and the type', () => {
      const ring = register({ port: 0xffffffff });
      const message = { to: { ...to, port: 0xffffffff }, fromPort: 0xfffffffe, type: 0xfffffffd };
      assert.equal(argo.sendv({ ...message, data: [Buffer.from('hi')] }), 2);
      const from = { domain: argo.domain, port: 0xfffffffe };
      assert.deepEqual(ring.read(), { data: Buffer.from('hi'), from, type: 0xfffffffd });
      assert.equal(ring.read(), null);
    });

    it('gathers 0 to 8 buffers, empty ones included', () => {
      const ring = register();
      for (const count of range(9)) {
        const parts = range(count).map((i) => pattern((i * 37) % 111, i));
        assert.equal(send(...parts), Buffer.concat(parts).length);
        assert.deepEqual(ring.read().data, Buffer.concat(parts));
      }
    });

    it('takes any view', () => {
      const ring = register();
      const shared = new Uint8Array(new SharedArrayBuffer(2)).fill(5);
      send(new Uint16Array([0x0201]), new DataView(Uint8Array.of(9, 3, 4, 9).buffer, 1, 2), shared);
      assert.deepEqual([...ring.read().data], [1, 2, 3, 4, 5, 5]);
    });

    it('sends a slice that straddles pages, and a buffer never touched', () => {
      const ring = register({ size: 2 << 20 });
      const slice = pattern(20_000).subarray(4093, 12_301);
      send(slice);
      assert.deepEqual(ring.read().data, slice);
      send(Buffer.alloc(64 << 20).subarray(40 << 20, 41 << 20));
      assert.ok(ring.read().data.equals(Buffer.alloc(1 << 20)));
    });

    it('keeps every message whole as the ring wraps, and what was read stays valid', () => {
      const ring = register({ size: 8192 - 64 + 16 });
      const sent = range(300).map((i) => pattern((i * 131) % 5000, i));
      const received = sent.map((data) => (send(data), ring.read().data));
      ring.close();
      assert.deepEqual(received, sent);
    });

    it('says EAGAIN for a full ring, having lost nothing', () => {
      const ring = register({ size: 256 });
      for (const i of range(7)) send(numbered(i));
      assert.throws(
        () => send(numbered(7)),
        (error) => error instanceof ArgoError && error.code === 'EAGAIN',
      );
      assert.equal(ring.read().data.readUInt32LE(), 0);
      send(numbered(7));
      assert.deepEqual(
        range(7).map(() => ring.read().data.readUInt32LE()),
        [1, 2, 3, 4, 5, 6, 7],
      );
    });

    it('says EMSGSIZE for a message that can never fit', () => {
      register();
      assert.throws(() => send(Buffer.alloc(4065)), { code: 'EMSGSIZE' });
      assert.equal(send(Buffer.alloc(4064)), 4064);
    });

    it('tells a missing ring from a missing domain', () => {
      assert.throws(send, { code: 'ECONNREFUSED' });
      assert.throws(() => argo.sendv({ to: { domain: world.nobody, port }, data: [] }), {
        code: 'ESRCH',
      });
    });

    it("prefers the sender's own ring to the wildcard", () => {
      const wildcard = register({ partner: 'any' });
      send(numbered(1));
      const own = register();
      send(numbered(2));
      assert.deepEqual(own.read().data, numbered(2));
      own.close();
      send(numbered(3));
      assert.deepEqual([wildcard.read().data, wildcard.read().data], [numbered(1), numbered(3)]);
    });
  });

  describe('notify', () => {
    const none = {
      exists: false,
      shared: false,
      empty: false,
      sufficient: false,
      tooLarge: false,
      busy: false,
      maxMessageSize: 0,
    };

    it('works without entries', () => {
      assert.deepEqual([argo.notify(), argo.notify([])], [[], []]);
    });

    it('reports nothing of a missing ring or domain', () => {
      assert.deepEqual(argo.notify([to, { domain: world.nobody, port }]), [none, none]);
    });

    it('reports room to the byte', () => {
      register();
      const ring = { ...none, exists: true, maxMessageSize: 4064 };
      assert.deepEqual(status(4064), { ...ring, empty: true, sufficient: true });
      assert.deepEqual(status(4065), { ...ring, empty: true, tooLarge: true });
      send(Buffer.alloc(1));
      assert.deepEqual(status(4032), { ...ring, sufficient: true });
      assert.deepEqual(status(4033), ring);
    });

    it('reports a wildcard ring as shared', () => {
      register({ partner: 'any' });
      assert.equal(status().shared, true);
    });

    it('takes 256 entries and no more', () => {
      register();
      assert.equal(argo.notify(range(256).map(() => to)).filter((each) => each.exists).length, 256);
      assert.throws(() => argo.notify(range(257).map(() => to)), {
        code: 'EACCES',
        message: /256/,
      });
    });
  });

  describe('waking', () => {
    it('emits readable for a new message, and for one that came before the listener', async () => {
      const ring = register();
      send(numbered(1));
      await sleep(20);
      await once(ring, 'readable');
      assert.deepEqual(ring.read().data, numbered(1));
      setTimeout(send, 20, numbered(2));
      await once(ring, 'readable');
      assert.deepEqual(ring.read().data, numbered(2));
    });

    it('emits again while the listener makes progress, and not while it makes none', async () => {
      const ring = register();
      const seen = [];
      let events = 0;
      ring.on('readable', () => ++events <= 2 && seen.push(ring.read().data[0]));
      for (const i of range(4)) send(numbered(i));
      await until(() => events === 3);
      await sleep(100);
      assert.deepEqual([seen, events], [[0, 1], 3]);
    });

    it('iterates until the ring closes', async () => {
      const ring = register();
      for (const i of range(3)) setTimeout(send, 10 * i, numbered(i));
      const seen = [];
      for await (const { data } of ring)
        if (seen.push(data[0]) === 3) setTimeout(() => ring.close(), 10);
      assert.deepEqual(seen, [0, 1, 2]);
    });

    it('signals a blocked sender when the ring is read, and not before', async () => {
      const ring = register();
      const sender = await world.open({ wakeUps: 'interrupt' });
      fillRing(sender, to, Buffer.alloc(1000));
      // A backend may also signal as it tidies up, on each whole second. This watches between two.
      await sleep(1200 - ((process.uptime() * 1000) % 1000));
      let signals = 0;
      // Below the public API, where the senders' timer would hide a missing signal.
      const { signal } = sender.state.hypervisor;
      signal.arm();
      signal.listen(() => (signals++, signal.arm()));
      await sleep(100);
      assert.equal(signals, 0);
      ring.read();
      await until(() => signals > 0);
    });
  });

  describe('whenWritable', () => {
    const wait = (spaceRequired, options) => argo.whenWritable({ ...to, spaceRequired }, options);

    it('resolves when there is room for each size, and not before', async () => {
      const ring = register();
      await wait(1000);
      fillRing(argo, to, Buffer.alloc(1000));
      fillRing(argo, to, Buffer.alloc(0));
      const resolved = [];
      const [empty, small, large] = [undefined, 900, 1900].map(async (size) => {
        await wait(size);
        resolved.push(size);
      });
      await sleep(30);
      assert.deepEqual(resolved, []);
      ring.read();
      await Promise.all([empty, small]);
      assert.equal(resolved.length, 2);
      ring.read();
      await large;
      assert.equal(send(Buffer.alloc(1900)), 1900);
    });

    it('rejects if the ring is missing, too small or closed meanwhile', async () => {
      await assert.rejects(wait(1), { code: 'ECONNREFUSED', port });
      const ring = register();
      await assert.rejects(wait(4096), { code: 'EMSGSIZE' });
      await assert.rejects(wait(-1), /spaceRequired/);
      await assert.rejects(wait(1, { signal: {} }), /signal/);
      fillRing(argo, to, Buffer.alloc(1000));
      const refused = assert.rejects(wait(1000), { code: 'ECONNREFUSED' });
      ring.close();
      await refused;
    });

    it('ends with its signal, or with its handle', async () => {
      register();
      await assert.rejects(wait(1, { signal: AbortSignal.abort() }), { name: 'AbortError' });
      fillRing(argo, to, Buffer.alloc(1000));
      const controller = new AbortController();
      const aborted = wait(1000, { signal: controller.signal });
      const closed = assert.rejects(wait(1000), { code: 'EBADF' });
      controller.abort('enough');
      await assert.rejects(aborted, { name: 'AbortError', cause: 'enough' });
      await argo.close();
      await closed;
    });

    it('keeps its process alive until then, and no longer', async function () {
      if (!argo.crossProcess) {
        this.test.title += ' (SKIPPED: needs the addon)';
        this.skip();
      }
      const ring = register();
      fillRing(argo, to, Buffer.alloc(1000));
      const program = `require('.').open().then(async (argo) => {
        const room = argo.whenWritable(${JSON.stringify({ ...to, spaceRequired: 1000 })});
        console.log('waiting');
        console.log('room', await room);
      })`;
      const running = follow((await world.here()).spawn('node', ['-e', program]));
      await running.ready(/waiting/);
      ring.read();
      assert.match((await running.done).stdout, /room undefined/);
    });
  });

  it('closes its rings with the handle', async () => {
    const ring = register();
    await argo.close();
    assert.equal(ring.closed, true);
    assert.equal(exists(await world.open(), to), false);
  });
});
