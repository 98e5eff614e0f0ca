// A peer sends any frames to a server or a client of ours. Each of its streams must end in a way that
// has a name, all must go with the peer, and another domain's stream on that ring must not notice.
const assert = require('node:assert/strict');

const { listening, once, until } = require('../support/helpers');
const wire = require('../support/wire-peer');
const { world } = require('../support/world');
const { clearCode, oddWord, pick, randomBytes } = require('./damage');

const { ACK, CREDIT, DATA, FIN, OFFER, PING, PONG, RST, SYN, WirePeer } = wire;
const turn = () => new Promise(setImmediate);

/** Every id that it uses is then in `ids`. */
function sendAnything(random, peer, ids) {
  if (random(20) === 0) ids.push(oddWord(random));
  const id = pick(random, ids);
  const data = () => randomBytes(random, pick(random, [0, 1, 4, 5, 100]));
  const flag = () => pick(random, [DATA, SYN, ACK, RST, FIN, CREDIT, PING, PONG]);
  const offer = () => pick(random, [0, OFFER, OFFER, (random(3) << 16) | (random(40) << 24)]);
  const sane = [
    () => peer.send(SYN | offer(), id),
    () => peer.send(DATA, id, data()),
    () => peer.send(DATA, id, Buffer.alloc(random(60_000))),
    () => peer.readAll(),
  ];
  const wild = [
    () => peer.send(flag(), id),
    () => peer.send(flag() | flag() | offer(), id, data()),
    () => peer.send(CREDIT, id, Buffer.from(Uint32Array.of(oddWord(random)).buffer)),
    () => peer.send(oddWord(random), id, data()),
    () => peer.sendRaw(randomBytes(random, random(8))),
    () => peer.sendRaw(randomBytes(random, random(20)), oddWord(random)),
  ];
  pick(random, random(3) ? sane : wild)();
}

module.exports = async (random) => {
  const bus = await world.bus();
  const [argo, guest, other] = [await bus.open(0), await bus.open(1), await bus.open(2)];
  const open = new Set();
  const codes = new Set();
  const adopt = (stream) => {
    open.add(stream);
    stream.on('error', (error) => codes.add(clearCode(error)));
    stream.on('close', () => open.delete(stream));
    pick(random, [
      () => stream.pipe(stream),
      () => stream.pipe(stream),
      () => stream.resume().end(),
      () => stream.resume().end(Buffer.alloc(200_000)),
      () => stream.once('data', () => stream.destroy()),
    ])();
  };
  const server = argo.createServer((stream) => {
    if (stream.remoteDomain === 1) adopt(stream);
    else stream.on('error', () => {}).pipe(stream);
  });
  await listening(server, { port: 1, partner: 'any', ringSize: pick(random, [4096, 130_992]) });
  const bystander = other.connect({ domain: 0, port: 1 });
  await once(bystander, 'connect');

  const peer = new WirePeer(guest, 9, { domain: 0, port: 1 });
  let ids = [1, 2, 3];
  if (random(3) === 0) {
    adopt(argo.connect({ domain: 1, port: 9 }));
    const { id, from } = await peer.next();
    [ids, peer.to] = [[id], from];
    if (random(4)) peer.send(ACK | pick(random, [0, OFFER]), id);
  }
  const tolerant = (send) => {
    try {
      return send();
    } catch (error) {
      // Too large for the ring, or a client's ring that has gone with its stream.
      if (!['EMSGSIZE', 'ECONNREFUSED'].includes(error.code)) throw error;
      return true;
    }
  };
  for (let left = 1 + random(80); left > 0; left--) {
    tolerant(() => sendAnything(random, peer, ids));
    if (random(3) === 0) await turn();
  }

  bystander.write('still here');
  assert.equal(String((await once(bystander, 'data'))[0]), 'still here');
  for (const id of ids) {
    while (!tolerant(() => peer.send(RST, id))) await turn();
  }
  await until(() => (peer.readAll(), open.size === 0), "the peer's streams to close");
  bystander.destroy();
  return codes.has('EPROTO') ? 'EPROTO' : 'no violation';
};
