// What the backend on the argo-linux driver decides for itself. test/xen has the real driver.
const assert = require('node:assert/strict');

const { CloseDelay, DriverChannel, driverRingSize, isXenGuest } = require('../../build/internals');
const { diagnose, open } = require('../..');
const { ERRNO, MAX_RING_SIZE, ringPages } = require('../../dist/abi');
const { hash, pattern, range, seeded, until } = require('../support/helpers');

/** An open channel on a descriptor that sends as `send(length)` says, and receives `incoming`. */
function fakeChannel(send = (length) => length, control = undefined) {
  const fake = { sent: [], incoming: [], events: [], received: 0 };
  const descriptor = {
    port: 1,
    ringSize: 131_008,
    send(from) {
      const result = send(from.length);
      if (result > 0) fake.sent.push(Buffer.from(from.subarray(0, result)));
      return result;
    },
    receive: () => fake.incoming.shift() ?? -ERRNO.EAGAIN,
    onReady: (events, callback) => (fake.wake = callback),
    watchFor: (events) => (fake.watching = events !== 0),
    close: () => fake.events.push('descriptor closed'),
  };
  const backend = { lifetime: {}, channels: new Set(), unblocker: { noteRead() {} } };
  fake.channel = new DriverChannel(backend, descriptor, { domain: 1, port: 2 }, control);
  fake.sink = {
    onOpen() {},
    onData: (data) => (fake.received += data.length),
    onEnd: () => fake.events.push('end'),
    onWritten: () => fake.events.push('written'),
    onShutdown: () => fake.events.push('shutdown'),
    onClose: (error) => fake.events.push(error?.code ?? 'closed'),
  };
  fake.channel.open(fake.sink);
  return fake;
}

describe('the backend on the driver, without one', () => {
  it('asks for a ring size that the driver can count, and never the one given or a default of ours', () => {
    for (const wanted of [
      ...range(600).map((i) => 48 + 16 * i),
      MAX_RING_SIZE - 16,
      MAX_RING_SIZE,
    ]) {
      const size = driverRingSize(wanted);
      assert.equal(Math.ceil(size / 4096), ringPages(size));
      assert.ok(size !== wanted && Math.abs(size - wanted) <= 96 && size <= MAX_RING_SIZE);
      assert.notEqual((size + 64) % 4096, 0);
    }
  });

  it('goes on at once when a full ring has room a moment later', () => {
    let tries = 0;
    const fake = fakeChannel((length) => (tries++ % 2 === 0 ? -ERRNO.EAGAIN : length));
    assert.equal(fake.channel.write([pattern(100)], 100), true);
    assert.deepEqual(fake.sent, [pattern(100)]);
    fake.channel.release();
  });

  it('sends any chunks whole, through a full ring of a size it is not told', async () => {
    for (const seed of range(20)) {
      const random = seeded(seed);
      const largest = [8, 1000, 32_748][seed % 3];
      let refusals = 3;
      const fake = fakeChannel((length) => {
        if (length > largest) return -ERRNO.EMSGSIZE;
        return random(3) === 0 && refusals-- > 0 ? -ERRNO.EAGAIN : length;
      });
      const chunks = range(1 + random(9)).map((i) =>
        pattern(random([2, 300, 9 * largest][random(3)]), i),
      );
      chunks.push(Buffer.of(1));
      const whole = Buffer.concat(chunks);
      if (!fake.channel.write(chunks, whole.length))
        await until(() => fake.events.includes('written'));
      assert.equal(hash(Buffer.concat(fake.sent)), hash(whole), `seed ${seed}`);
    }
  });

  it('fails a write whose buffer is detached while it waits', async () => {
    let isFull = true;
    const fake = fakeChannel((length) => (isFull ? -ERRNO.EAGAIN : length));
    const data = new Uint8Array(100_000);
    fake.channel.write([data], data.length);
    structuredClone(data.buffer, { transfer: [data.buffer] });
    isFull = false;
    await until(() => fake.events.length);
    assert.deepEqual([fake.events, fake.sent], [['descriptor closed', 'EFAULT'], []]);
  });

  it('reads ahead of a paused reader only so far, even in single bytes', () => {
    for (const [size, most] of [
      [1, 5000],
      [30_000, 1_100_000],
    ]) {
      const fake = fakeChannel();
      fake.channel.setReading(false);
      for (let i = 0; fake.watching && i < 10_000; i++) fake.wake(fake.incoming.push(size));
      assert.ok(fake.received > most / 2 && fake.received < most, String(fake.received));
      fake.channel.setReading(true);
      assert.equal(fake.watching, true);
    }
  });

  describe('with a peer of ours', () => {
    const [END, TAKEN, PING, RST] = [2, 4, 0x40, 0];
    let fake, control, told;
    const arrive = (...reads) => reads.forEach((size) => fake.wake(fake.incoming.push(size)));
    const hear = (news) => Object.assign(control, news).onNews();

    beforeEach(() => {
      told = [];
      const tell = (...message) => told.push(message);
      control = { isPaired: true, taken: 0, tell, update() {}, close() {} };
      fake = fakeChannel(undefined, control);
    });
    afterEach(() => fake.channel.release());

    for (const peerTotal of [undefined, 300]) {
      it(`takes an RST after 100 bytes of ${peerTotal ?? 'an unknown number'} for a cut`, () => {
        hear({ peerTotal });
        arrive(100, RST);
        assert.deepEqual(fake.events, ['descriptor closed', 'ECONNRESET']);
      });
    }

    it('reads to the end for a paused reader, and refuses data after it', () => {
      fake.channel.setReading(false);
      fake.incoming.push(100, 200);
      hear({ peerTotal: 300 });
      assert.deepEqual([fake.received, fake.events, told], [300, ['end'], [[TAKEN, 300]]]);
      arrive(1);
      assert.deepEqual([fake.received, fake.events.at(-1)], [300, 'EPROTO']);
    });

    it('sends its END again until there is room for it', async () => {
      control.tell = (...message) => (told.push(message) < 3 ? -ERRNO.EAGAIN : 24);
      fake.channel.write([pattern(100)], 100);
      fake.channel.shutdown();
      await until(() => told.length === 3);
      assert.deepEqual([told, fake.events], [Array(3).fill([END, 100]), []]);
    });

    it('pings only a server on rings, and fails when its ring is gone', async () => {
      fake.channel.review();
      control.isPeerOnRings = true;
      fake.channel.review();
      assert.deepEqual(told, [[PING, 0]]);
      control.tell = () => -ERRNO.ECONNREFUSED;
      fake.channel.review();
      await until(() => fake.events.length);
      assert.deepEqual(fake.events, ['descriptor closed', 'ECONNRESET']);
    });

    it('neither finishes nor closes until the peer has taken everything', async () => {
      fake.channel.write([pattern(100)], 100);
      fake.channel.shutdown();
      await until(() => told.length);
      hear({ peerTotal: 0 });
      assert.deepEqual([told[0], fake.events], [[END, 100], ['end']]);
      hear({ taken: 100 });
      assert.deepEqual(fake.events, ['end', 'shutdown', 'descriptor closed', 'closed']);
    });
  });

  it('waits to close for as long as the peer may need to read', () => {
    const delay = new CloseDelay();
    assert.equal(delay.remainingMs(0), 0);
    delay.noteSent(100, 0);
    delay.noteWritten(0);
    assert.deepEqual([delay.remainingMs(400), delay.remainingMs(1001)], [600, 0]);
    delay.noteAnswer();
    assert.equal(delay.remainingMs(0), 100);
    delay.noteSent(1, 500);
    delay.noteAnswer();
    assert.equal(delay.remainingMs(0), 1100);
    delay.noteSent(1, 60_000);
    assert.equal(delay.remainingMs(0), 10_000);
    delay.noteSent(4 << 20, 0);
    assert.equal(delay.remainingMs(0), 1000);
  });

  (isXenGuest() ? it.skip : it)(
    'says "not Xen" (skipped in a Xen guest, which is one)',
    async () => {
      await assert.rejects(open({ backend: 'driver' }), { reason: 'not-xen' });
      const { ok, backend, reason } = diagnose({ backend: 'driver' });
      assert.deepEqual([ok, backend, reason], [false, 'driver', 'not-xen']);
    },
  );
});
