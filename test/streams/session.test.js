// lib/protocol, with no I/O: sessions are joined by arrays, and time is a number.
const assert = require('node:assert/strict');

const fc = require('fast-check');

const { Session } = require('../../build/internals');
const { pattern } = require('../support/helpers');
const { ACK, CREDIT, DATA, FIN, PING, PONG, RST, SYN } = require('../support/wire-peer');

const WINDOW = 4096;
const COST = 64;
const USES_TRUNKS = 0x1000;
const OFFER = (2 << 16) | (12 << 24) | USES_TRUNKS;
const [ASK, RECEIPT] = [0x400, 0x800];
const LIMITS = { window: WINDOW, maxUnread: 20_000, maxSegment: 700, maxParts: 4 };
const NOTHING = Buffer.alloc(0);
const SOURCE = pattern(400_000);
const credit = (amount) => Buffer.from(Uint32Array.of(amount).buffer);

/** A session, its application, and the frames that it has put on the wire. */
class End {
  session = new Session(7, { domain: 1, port: 2 });
  wire = [];
  events = [];
  chunks = [];
  written = 0;
  reading = true;
  /** What has come since reading went off. */
  held = 0;

  get received() {
    return Buffer.concat(this.chunks);
  }

  get isClosed() {
    return this.session.state === 'closed';
  }

  get mayWrite() {
    return this.events.includes('open') && !this.isWriting && !this.hasEnded && !this.isClosed;
  }

  write(sizes) {
    const chunks = sizes.map((size) => SOURCE.subarray(this.written, (this.written += size)));
    this.isWriting = true;
    this.session.write(chunks, Buffer.concat(chunks).length);
  }

  end() {
    this.hasEnded = true;
    this.session.end();
  }

  setReading(on) {
    this.session.setReading((this.reading = on));
    if (on) this.held = 0;
  }

  /** Sends up to so many frames, and returns them as [flags, bytes]. */
  send(room = Infinity) {
    const before = this.wire.length;
    // The frame that finds no room is asked for too, which must change nothing.
    for (let frame; (frame = this.session.nextFrame()) && room-- > 0;) {
      const bytes = Buffer.concat(frame.parts);
      assert.deepEqual([bytes.length, bytes.readInt32LE(4)], [frame.length, 7]);
      assert.ok(frame.parts.length <= LIMITS.maxParts && frame.length <= 8 + LIMITS.maxSegment);
      this.wire.push([bytes.readInt32LE(), bytes.subarray(8)]);
      if (!this.session.sent(frame)) continue;
      assert.ok(this.isWriting);
      this.isWriting = false;
    }
    if (this.isClosed && !this.hasLeft) {
      this.hasLeft = true;
      this.wire.push(
        ...this.session.lastSignals.map((flags) => [
          flags,
          flags === CREDIT || flags === RECEIPT ? credit(this.session.lastCredit) : NOTHING,
        ]),
      );
    }
    this.takeEvents();
    return this.wire.slice(before).map(([flags, data]) => [flags, data.length]);
  }

  receive(flags, data = NOTHING) {
    if (this.session.receive(flags, data)) {
      assert.ok(!this.isOver && data.length > 0 && this.events.join().match(/^open(?!.*end)/));
      this.chunks.push(data);
      if (!this.reading) this.held += data.length + COST;
    }
    return this.takeEvents();
  }

  takeEvents() {
    for (let event; (event = this.session.events.shift());) {
      assert.ok(!this.isOver, 'an event after the last');
      this.isOver = event === 'closed' || event instanceof Error;
      this.events.push(event.code ?? event);
    }
    assert.ok(this.held <= (this.session.extended ? WINDOW : LIMITS.maxUnread));
    return this.events.at(-1);
  }
}

/** An open session whose peer the test plays. */
function accepted(offer = OFFER) {
  const end = new End();
  end.session.accept(SYN | offer, LIMITS);
  assert.deepEqual(end.send(), [[ACK | offer, 0]]);
  return end;
}

function joined(extended) {
  const [client, server] = [new End(), new End()];
  client.session.connect(LIMITS);
  client.send();
  const [syn] = client.wire.shift();
  server.session.accept(extended ? syn : SYN, LIMITS);
  return [client, server];
}

describe('two sessions', () => {
  const count = fc.integer({ min: 1, max: 8 });
  const weighted = (weight, fields) => ({
    weight,
    arbitrary: fc.record({ side: fc.nat(1), ...fields }),
  });
  const sizes = fc.array(fc.constantFrom(0, 1, 63, 700, 1500), { minLength: 1, maxLength: 6 });
  const steps = (...more) =>
    fc.array(
      fc.oneof(
        weighted(6, { write: sizes.filter((all) => all.some(Boolean)) }),
        weighted(8, { send: count }),
        weighted(8, { deliver: count }),
        weighted(3, { reading: fc.boolean() }),
        weighted(1, { end: fc.constant(true) }),
        weighted(1, { challenge: fc.constant(true) }),
        weighted(2, { tick: fc.constant(500) }),
        ...more,
      ),
      { maxLength: 60, size: 'max' },
    );

  function deliver(to, from, most) {
    const frames = from.wire.splice(0, most);
    for (const [flags, data] of frames) {
      // What a backend does with a frame for a connection that it has forgotten.
      const isRefused = to.hasLeft && ![RST, CREDIT, PONG].includes(flags);
      if (isRefused) to.wire.push([RST, NOTHING]);
      else to.receive(flags, data);
    }
    return frames.length;
  }

  function play(ends, sequence) {
    for (const { session } of ends)
      Object.assign(session.pings, { delayMs: 500, timeoutMs: Infinity });
    for (const step of sequence) {
      const [one, other] = step.side ? ends : ends.toReversed();
      if (step.write && one.mayWrite) one.write(step.write);
      if (step.end && one.mayWrite) one.end();
      if (step.send) one.send(step.send);
      if (step.deliver) deliver(one, other, step.deliver);
      if (step.tick) one.session.tick(step.tick);
      if (step.challenge && one.mayWrite) one.session.challenge();
      if ('reading' in step) one.setReading(step.reading);
      if (step.close && !one.isOver) {
        one.session.close(step.close);
        one.isOver = true;
      }
    }
    // From here on both read, and end as soon as they can.
    for (const end of ends) end.setReading(true);
    for (let rounds = 0, moved = 1; moved > 0; rounds++) {
      assert.ok(rounds < 1000, 'they never fall silent');
      moved = 0;
      for (const [one, other] of [ends, ends.toReversed()]) {
        if (one.mayWrite) one.end();
        moved += one.send().length + deliver(other, one, Infinity);
      }
    }
    for (const [one, other] of [ends, ends.toReversed()]) {
      const { received } = one;
      assert.ok(received.equals(SOURCE.subarray(0, received.length)), 'bytes were mixed up');
      assert.ok(received.length <= other.written && !one.events.includes('EPROTO'));
      if (one.session.extended && one.events.includes('end'))
        assert.equal(received.length, other.written, 'a clean end came early');
    }
  }

  const check = (seed, ...parts) => fc.assert(fc.property(...parts), { seed, numRuns: 300 });

  it('lose, repeat and reorder no byte, and both close cleanly, in any order of events', () => {
    check(1, steps(), (sequence) => {
      const ends = joined(true);
      play(ends, sequence);
      for (const { events } of ends)
        assert.deepEqual(events.toSorted(), ['closed', 'end', 'open', 'shutdown']);
    });
  });

  it('never hang, or pass a cut-off for an end, when either closes at any moment', () => {
    const close = weighted(1, { close: fc.constantFrom('end', 'reset', 'abort') });
    check(2, steps(close), (sequence) => {
      const ends = joined(true);
      play(ends, sequence);
      assert.ok(ends.every((end) => end.isOver));
    });
  });

  it("on the driver's protocol deliver all of whoever ends first, and never hang", () => {
    check(3, steps(), (sequence) => {
      const ends = joined(false);
      play(ends, sequence);
      // The backend says when a driver has taken our RST.
      for (const end of ends) (end.session.peerReset(), end.takeEvents());
      assert.ok(ends.every((end) => end.isOver));
      for (const [one, other] of [ends, ends.toReversed()]) {
        const endedFirst = other.events.join().includes('shutdown,end') && !one.hasEnded;
        if (endedFirst && !one.events.includes('ENOBUFS'))
          assert.equal(one.received.length, other.written);
      }
    });
  });
});

describe('a session', () => {
  it('holds no more than its bound, and sends little, whatever frames it is given', () => {
    const flags = fc.oneof(
      { weight: 20, arbitrary: fc.constantFrom(DATA, DATA, DATA, PING, PONG, SYN) },
      { weight: 2, arbitrary: fc.constantFrom(ACK, ACK | OFFER, RST, FIN, CREDIT) },
      { weight: 1, arbitrary: fc.integer() },
    );
    const frame = fc.tuple(flags, fc.constantFrom(0, 0, 0, 1, 4, 900, 9000), fc.nat(255));
    const frames = fc.array(frame, { maxLength: 80, size: 'max' });
    const property = fc.property(fc.nat(2), fc.boolean(), frames, (kind, reading, sequence) => {
      const end = kind < 2 ? accepted(kind * OFFER) : joined(true)[0];
      end.setReading(reading);
      if (end.mayWrite) end.write([3000]);
      for (const [bits, size, fill] of sequence) {
        const isData = bits === DATA || bits === CREDIT || fill < 8;
        end.receive(bits, Buffer.alloc(isData ? size : 0, fill));
      }
      const signals = end.send().filter(([bits]) => bits !== DATA);
      assert.equal(new Set(signals.map(([bits]) => bits)).size, signals.length);
      assert.equal(end.isClosed, Boolean(end.isOver));
    });
    fc.assert(property, { seed: 4, numRuns: 500 });
  });

  const VIOLATIONS = {
    'data after FIN': [[FIN], [DATA, Buffer.of(1)]],
    'a second FIN': [[FIN], [FIN]],
    'a second ACK': [[ACK]],
    'a second ASK': [[ASK], [ASK]],
    'a second RECEIPT': Array(2).fill([RECEIPT, credit(0)]),
    'unknown flags': [[0x8]],
    'a PING with data': [[PING, Buffer.of(1)]],
    'a short CREDIT': [[CREDIT, Buffer.of(1)]],
    'credit that was not used': [[CREDIT, credit(1)]],
    'one byte over the window': [[DATA, Buffer.alloc(WINDOW - COST + 1)]],
    'empty segments beyond the window': Array(WINDOW / COST + 1).fill([DATA]),
  };
  for (const [name, frames] of Object.entries(VIOLATIONS)) {
    it(`resets a peer for ${name}`, () => {
      const end = accepted();
      const outcomes = frames.map((frame) => end.receive(...frame));
      assert.equal(outcomes.indexOf('EPROTO'), frames.length - 1);
      assert.deepEqual(end.send(), [[RST, 0]]);
    });
  }

  it('takes nothing but a bare ACK or an RST while connecting, and answers no RST', () => {
    const answer = (...frame) => {
      const [client] = joined(true);
      return [client.receive(...frame), client.send()];
    };
    assert.deepEqual(answer(RST), ['ECONNREFUSED', []]);
    assert.deepEqual(answer(PING), ['EPROTO', [[RST, 0]]]);
    assert.deepEqual(answer(ACK, Buffer.of(1)), ['EPROTO', [[RST, 0]]]);
    const end = accepted();
    assert.deepEqual([end.receive(RST), end.send()], ['ECONNRESET', []]);
  });

  it('has the extensions only if the offer is a valid one, of this or a later version', () => {
    const offers = [OFFER, (9 << 16) | (30 << 24), 12 << 24, (1 << 16) | (11 << 24), 0x1f010000];
    const extended = offers.map((offer) => {
      const [client] = joined(true);
      client.receive(ACK | offer);
      return client.session.extended;
    });
    assert.deepEqual(extended, [true, true, false, false, false]);
  });

  it('outlasts both ends once a receipt is wanted, until an RST closes it cleanly', () => {
    const end = accepted();
    for (const flags of [ASK, FIN]) end.receive(flags);
    end.end();
    assert.deepEqual([end.send(), end.isClosed], [[[FIN, 0]], false]);
    assert.equal(end.receive(RST), 'closed');
  });

  it('sends a receipt that still waits when it closes, and none to a peer of version 1', () => {
    const lastFrames = (offer) => {
      const end = new End();
      end.session.accept(SYN | offer, LIMITS);
      end.send();
      end.session.sendReceipt(5);
      end.session.close('end');
      end.send();
      return end.wire.slice(1);
    };
    assert.deepEqual(lastFrames(OFFER), [
      [RECEIPT, credit(5)],
      [FIN, NOTHING],
      [RST, NOTHING],
    ]);
    assert.deepEqual(lastFrames((1 << 16) | (12 << 24)), [[FIN, NOTHING]]);
  });

  it('gives credit once half the window is used, and only while reading', () => {
    const end = accepted();
    end.receive(DATA, Buffer.alloc(WINDOW / 2 - 2 * COST - 1));
    assert.deepEqual(end.send(), []);
    end.setReading(false);
    end.receive(DATA, Buffer.of(1));
    assert.deepEqual(end.send(), []);
    end.setReading(true);
    end.send();
    assert.deepEqual(end.wire.slice(1), [[CREDIT, credit(WINDOW / 2)]]);
  });

  it("cuts segments to a quarter of the peer's window, and fails on a buffer that has gone", () => {
    const end = new End();
    end.session.accept(SYN | OFFER, { ...LIMITS, maxSegment: Infinity });
    const data = new Uint8Array(2048);
    end.session.sent(end.session.nextFrame());
    end.session.write([data], data.length);
    const frame = end.session.nextFrame();
    assert.equal(frame.length, 8 + WINDOW / 4);
    end.session.sent(frame);
    structuredClone(data.buffer, { transfer: [data.buffer] });
    assert.deepEqual([end.send(), end.events.at(-1)], [[[RST, 0]], 'EFAULT']);
  });

  it('says goodbye as its dialect and state require', () => {
    const goodbye = (offer, how, prepare = () => {}) => {
      const end = accepted(offer);
      end.write([1]);
      end.send();
      prepare(end);
      end.session.close(how);
      return end.send().map(([flags]) => flags);
    };
    const ended = (end) => (end.end(), end.send());
    assert.deepEqual(goodbye(OFFER, 'end'), [FIN]);
    assert.deepEqual(goodbye(OFFER, 'end', ended), []);
    assert.deepEqual(goodbye(OFFER, 'reset', ended), [RST]);
    assert.deepEqual(goodbye(0, 'reset'), [DATA, DATA, DATA, RST]);
    assert.deepEqual(goodbye(0, 'abort'), [RST]);
    assert.deepEqual(goodbye(0, 'abort', ended), []);
    // The peer may be waiting for credit, so that comes first.
    const owing = (end) => end.receive(DATA, Buffer.alloc(WINDOW / 2));
    assert.deepEqual(goodbye(OFFER, 'end', owing), [CREDIT, FIN]);
  });

  it('has no event after close(), and sends no FIN before its ACK', () => {
    const end = new End();
    end.session.accept(SYN | OFFER, LIMITS);
    end.session.close('end');
    assert.deepEqual([end.send(), end.events], [[[RST, 0]], []]);
  });

  it('ignores a second SYN', () => {
    const end = accepted();
    assert.deepEqual([end.receive(SYN | OFFER), end.send()], ['open', []]);
  });

  it('resets a driver only for what comes while reading is off', () => {
    const end = accepted(0);
    const pour = (count) =>
      Array(count)
        .fill()
        .map(() => end.receive(DATA, Buffer.alloc(4900)));
    pour(10);
    for (const on of [false, true, false])
      assert.equal((end.setReading(on), pour(4)).at(-1), 'open');
    assert.deepEqual(pour(1), ['ENOBUFS']);
  });

  it('takes a driver that vanishes after our end for closed, and any other for reset', () => {
    const outcomes = [0, OFFER].map((offer) => {
      const end = accepted(offer);
      end.end();
      end.send();
      end.session.peerGone();
      return [end.takeEvents(), end.events.includes('end')];
    });
    assert.deepEqual(outcomes, [
      ['closed', true],
      ['ECONNRESET', false],
    ]);
  });

  it('pings once after the delay, and gives up only when no answer has come in time', () => {
    const end = accepted();
    Object.assign(end.session.pings, { delayMs: 1000, timeoutMs: 1500 });
    const ticks = (count) =>
      Array.from({ length: count }, () => (end.session.tick(500), end.send()));
    assert.deepEqual(ticks(5), [[], [], [[PING, 0]], [], []]);
    end.receive(PONG);
    assert.deepEqual(ticks(6), [[], [], [[PING, 0]], [], [], [[RST, 0]]]);
    assert.equal(end.events.at(-1), 'ETIMEDOUT');
    const asked = accepted();
    assert.deepEqual([asked.receive(PING), asked.send()], ['open', [[PONG, 0]]]);
  });
});
