// The bytes that a peer without our extensions sees. test/xen/driver.test.js has the real one.
const assert = require('node:assert/strict');

const { listening, once, outcome, pattern, readAll, sleep, until } = require('../support/helpers');
const { ACK, DATA, RST, SYN, WirePeer } = require('../support/wire-peer');
const { world } = require('../support/world');

describe("the driver's protocol", () => {
  let dom0, guest, driver;
  const to = { domain: 0, port: 80 };
  const summary = ({ flags, data }) => [flags, data.length];

  beforeEach(async () => {
    const bus = await world.bus();
    [dom0, guest] = [await bus.open(0), await bus.open(1)];
    driver = new WirePeer(guest, 5, to);
  });

  async function accepted(options = {}) {
    const server = await listening(dom0.createServer(options), { port: 80, partner: 1 });
    driver.send(SYN, 7);
    const [stream] = await once(server, 'connection');
    assert.deepEqual([summary(await driver.next()), stream.extended], [[ACK, 0], false]);
    return [stream, server];
  }

  it('has an 8-byte SYN that keeps clear of the known and reserved bits', async () => {
    const stream = dom0.connect({ domain: 1, port: 5, localPort: 80 });
    const syn = await driver.next();
    assert.deepEqual([syn.flags & 0xffff, syn.data.length], [SYN, 0]);
    driver.send(ACK, syn.id);
    await once(stream, 'connect');
    assert.equal(stream.extended, false);
    driver.send(ACK, syn.id);
    assert.equal(await outcome(stream), 'EPROTO');
  });

  it("has segments of the driver's size, and three empty ones before the RST", async () => {
    const [stream] = await accepted();
    const closed = outcome(stream.end(pattern(2 * 32_748)));
    await once(stream, 'finish');
    assert.deepEqual(driver.readAll().map(summary), [
      [DATA, 32_748],
      [DATA, 32_748],
      [DATA, 0],
      [DATA, 0],
      [DATA, 0],
      [RST, 0],
    ]);
    assert.equal(await closed, 'clean');
  });

  it('takes RST for a clean end, after all the data, and does not answer it', async () => {
    const [stream] = await accepted();
    driver.send(DATA, 7, 'all of it');
    driver.send(RST, 7);
    driver.send(RST, 8);
    await driver.settled();
    const closed = outcome(stream);
    assert.deepEqual(
      [String(await readAll(stream)), await closed, driver.readAll()],
      ['all of it', 'clean', []],
    );
  });

  it('answers data for an unknown connection with RST', async () => {
    await accepted();
    driver.send(DATA, 8, 'stray');
    assert.deepEqual(await driver.next(), { flags: RST, id: 8, data: Buffer.alloc(0), from: to });
  });

  async function fillStalled() {
    let sent = 0;
    for (let refusals = 0; refusals < 10;) {
      if (driver.send(DATA, 7, Buffer.alloc(30_000))) [sent, refusals] = [sent + 30_000, 0];
      else refusals += await sleep(2, 1);
    }
    return sent;
  }

  it('holds back a sender whose reader has stalled, and loses nothing', async () => {
    const [stream] = await accepted({ stallTimeout: 20 });
    const sent = await fillStalled();
    await sleep(100);
    assert.ok(sent < 1 << 20);
    let received = 0;
    stream.on('data', (data) => (received += data.length));
    await until(() => received === sent);
  });

  it('resets a stalled stream that keeps others waiting', async () => {
    const [stream, server] = await accepted({ stallTimeout: 200 });
    const failed = outcome(stream);
    await fillStalled();
    server.on('connection', (other) => other.end('served'));
    assert.equal(String(await readAll(guest.connect(to))), 'served');
    stream.resume();
    assert.equal(await failed, 'ENOBUFS');
  });
});
