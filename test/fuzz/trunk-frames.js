// A guest sends anything to its trunk: frames for any port, and batches of datagrams. Its streams must end in
// a way that has a name, no message may be larger than its port takes, and another guest must not notice.
const assert = require('node:assert/strict');

const { library, openBackend } = require('../../build/internals');
const { once } = require('../support/helpers');
const { ACK, CREDIT, DATA, FIN, OFFER, PING, RST, SYN } = require('../support/wire-peer');
const { world } = require('../support/world');
const { clearCode, oddWord, pick, randomBytes } = require('./damage');

const [TRUNK, TRUNK_TYPE, STREAM_TYPE, DATAGRAM_TYPE] = [
  0x74726b31, 0x316b7254, 0x3574526d, 0x6447724d,
];
const [STREAMS, DATAGRAMS, RING_SIZE] = [80, 7, 4096];
const words = (...all) => Buffer.from(Uint32Array.from(all).buffer);
const turn = () => new Promise(setImmediate);
const ignore = () => {};

function anyBatch(random) {
  const messages = Array.from({ length: pick(random, [0, 1, 1, 3, 300]) }, () => {
    const data = randomBytes(random, pick(random, [0, 5, 100, 100, 5000]));
    return Buffer.concat([words(random(40) ? data.length : oddWord(random)), data]);
  });
  const body = Buffer.concat(messages);
  const port = pick(random, [DATAGRAMS, DATAGRAMS, DATAGRAMS, STREAMS, oddWord(random)]);
  const size = random(15) ? body.length : oddWord(random);
  return Buffer.concat([words(port, 1, random(5) ? DATAGRAM_TYPE : 0, size), body]);
}

function anyFrame(random) {
  const port = pick(random, [STREAMS, STREAMS, STREAMS, DATAGRAMS, TRUNK, oddWord(random)]);
  const offer = OFFER | (random(4) << 12);
  const flags = pick(random, [
    SYN | offer,
    SYN | offer,
    SYN,
    DATA,
    DATA,
    FIN,
    RST,
    ACK,
    CREDIT,
    PING,
  ]);
  const data = randomBytes(random, pick(random, [0, 0, 0, 4, 100]));
  const frame = Buffer.concat([words(port, random(10) ? flags : oddWord(random), random(3)), data]);
  return random(10) ? frame : frame.subarray(0, random(12));
}

module.exports = async (random) => {
  const bus = await world.bus();
  const place = { backend: 'software', bus: bus.path };
  const { backend } = await openBackend({ ...place, domain: 0 });
  const [guest, other] = await Promise.all(
    [1, 2].map((domain) => library.open({ ...place, domain })),
  );
  world.after(() => (guest.close(), other.close(), backend.lifetime.close()));
  backend.useTrunks({ onShortage: ignore, onRefused: ignore });
  const outcomes = new Set();
  const accept = (channel) => ({
    ...{ onOpen: ignore, onEnd: ignore, onWritten: ignore, onShutdown: ignore },
    onData: (data) => channel.remote.domain === 2 && channel.write([data], data.length),
    onClose: (error) => error && outcomes.add(clearCode(error)),
  });
  for (const partner of [1, 2]) {
    backend.listen(
      { port: STREAMS, partner, size: RING_SIZE },
      { stallTimeout: 50, accept, onFailure: assert.fail },
    );
  }
  const port = backend.bind({ port: DATAGRAMS, partner: 1, size: RING_SIZE }, DATAGRAM_TYPE, {
    onReadable: ignore,
    onEnd: ignore,
    onFailure: assert.fail,
  });

  const to = { domain: 0, port: TRUNK };
  const ring = guest.registerRing({ port: 9, partner: 0 });
  const batches = guest.connect(to).resume();
  batches.on('error', (error) => outcomes.add(clearCode(error)));
  for (let left = 1 + random(60); left > 0; left--) {
    if (random(3) === 0 && batches.writable) batches.write(anyBatch(random));
    const type = random(10) ? TRUNK_TYPE : STREAM_TYPE;
    while (!guest.notify([{ ...to, spaceRequired: 4096 }])[0].sufficient) await turn();
    guest.sendv({ to, fromPort: 9, type, data: anyFrame(random) });
    await turn();
    for (let message; random(4) && (message = port.read());) {
      assert.ok(message.data.length <= RING_SIZE - 32 && message.from.domain === 1);
      outcomes.add('delivered');
    }
    while (ring.read());
  }

  const bystander = other.connect({ domain: 0, port: STREAMS }).on('error', ignore);
  bystander.write('still here');
  assert.equal(String((await once(bystander, 'data'))[0]), 'still here');
  return ['EPROTO', 'delivered'].find((each) => outcomes.has(each)) ?? 'nothing';
};
