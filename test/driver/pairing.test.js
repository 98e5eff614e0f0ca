// What a client on the 'driver' backend sees of a server on rings. test/xen/driver-ends.test.js has the real one.
const assert = require('node:assert/strict');

const { listening, once, outcome, readAll, sleep, until } = require('../support/helpers');
const { ACK, DATA, PING, RST, SYN, WirePeer } = require('../support/wire-peer');
const { world } = require('../support/world');

const DATAGRAM = 0x6447724d;
const [HELLO, END, RESET, TAKEN] = [1, 2, 3, 4];
const [CONTROL_PORT, PORT, ID] = [0xfb000100, 0xfb000101, 0x90000007];

describe("a server with a client on the 'driver' backend", () => {
  let dom0, client, control;
  const to = { domain: 0, port: 80 };

  beforeEach(async () => {
    const bus = await world.bus();
    const guest = await bus.open(1);
    dom0 = await bus.open(0);
    [client, control] = [PORT, CONTROL_PORT].map((port) => new WirePeer(guest, port, to));
  });

  const tell = (kind, count = 0, id = ID) =>
    control.sendRaw(Uint32Array.of(kind, id, PORT, to.port, count, 0), DATAGRAM);
  const flags = () => client.readAll().map((frame) => frame.flags);

  async function assertTold(kind, count) {
    const { data, type } = await until(() => control.ring.read());
    const expected = Buffer.from(Uint32Array.of(kind, ID, to.port, PORT, count, 0).buffer);
    assert.deepEqual([type, data], [DATAGRAM, expected]);
  }

  async function accepted(options) {
    const server = dom0.createServer({ allowHalfOpen: true, ...options });
    await listening(server, { port: to.port, partner: 1 });
    client.send(SYN, ID);
    const [stream] = await once(server, 'connection');
    await assertTold(HELLO, 0);
    assert.deepEqual([(await client.next()).flags, stream.extended], [ACK, false]);
    return stream;
  }

  for (const [what, cut] of [
    ['an RST with no END', () => client.send(RST, ID)],
    ['a RESET', () => tell(RESET, 4)],
  ]) {
    it(`takes ${what} for a cut, after the data`, async () => {
      const stream = await accepted();
      let text = '';
      stream.on('data', (data) => (text += data)).on('end', assert.fail);
      cut(client.send(DATA, ID, 'half'));
      assert.deepEqual([await outcome(stream), text], ['ECONNRESET', 'half']);
    });
  }

  it('can answer after an END, and guards its answer against any later RST', async () => {
    const stream = await accepted();
    const closed = outcome(stream.resume());
    client.send(DATA, ID, 'question');
    tell(END, 8);
    await once(stream, 'end');
    await assertTold(TAKEN, 8);
    stream.end('answer');
    await assertTold(END, 6);
    assert.deepEqual([await closed, flags()], ['clean', [DATA, DATA, DATA, DATA]]);
  });

  it('goes on reading after its own end', async () => {
    const stream = await accepted();
    stream.end();
    await assertTold(END, 0);
    await sleep(50);
    client.send(DATA, ID, 'late');
    tell(END, 4);
    assert.deepEqual([String(await readAll(stream)), flags()], ['late', []]);
  });

  it('sends no END when it is cut off', async () => {
    const stream = await accepted();
    stream.write('half', () => stream.destroy());
    await once(stream, 'close');
    assert.deepEqual([flags().at(-1), control.ring.read()], [RST, null]);
  });

  it('sends an END when it closes cleanly without having ended', async () => {
    const stream = await accepted({ resetOnDestroy: false });
    stream.write('all', () => stream.destroy());
    await assertTold(END, 3);
  });

  it('answers a PING only if it does not know the stream', async () => {
    await accepted();
    tell(PING);
    tell(TAKEN, 0, 8);
    tell(PING, 0, 9);
    const { flags: answer, id } = await client.next();
    assert.deepEqual([answer, id], [RST, 9]);
  });

  it("does not take an unread stream's END, or any PING, for a neighbour that waits", async () => {
    const stream = await accepted({ stallTimeout: 10 });
    const sent = await client.flood(ID);
    tell(PING, 0, 9);
    tell(END, sent);
    await sleep(100);
    assert.equal((await readAll(stream)).length, sent);
  });
});
