// A client whose first line or frames are damaged. The daemon answers or hangs up with a clear error,
// keeps nothing of that client's, and serves the next.
const assert = require('node:assert/strict');
const fs = require('node:fs');
const net = require('node:net');

const { daemon: part } = require('../../build/internals');
const { ALLOW_ALL, frame } = require('../support/daemon');
const { exists, listening, readAll, until } = require('../support/helpers');
const { world } = require('../support/world');
const { mangle, oddWord, pick, randomBytes } = require('./damage');

const [PEER, ECHO, OURS] = [5, 80, 90];
const [REPLY, GOODBYE] = [41, 47];
const ODD = [null, -1, 0, 1.5, 2 ** 32, 0x7ff4, '5', 'x', [], {}, true, undefined];

function requests(random) {
  const json = (fields) => {
    if (random(12) === 0) fields[pick(random, Object.keys(fields))] = pick(random, ODD);
    return random(60) ? fields : pick(random, ODD.slice(0, -1));
  };
  const words = (...values) => Buffer.from(Uint32Array.from(values).buffer);
  const handover = random(2) ? json({ ms: 1, since: random(3), follows: ['each'] }) : undefined;
  const binding = { port: OURS, partner: pick(random, [PEER, 0x7ff4]), size: 4096, handover };
  const id = () => 1 + random(3) * 2;
  return [
    () => frame(10, id(), 0, json({ domain: PEER, port: ECHO, localPort: random(2) * OURS })),
    () => frame(20, id(), 1, json({ ...binding, stallTimeout: null })),
    () => frame(21, id(), 2, json({ ...binding, type: 7 })),
    () => frame(1, id(), 0, randomBytes(random, pick(random, [0, 9, 5000]))),
    () => frame(pick(random, [2, 11, 12, 13, 14, 22, 23, 25, 26, 28]), id(), random(2)),
    () => frame(15, id(), 0, json({ delayMs: 1, timeoutMs: null })),
    () => frame(24, 0, 3, words(PEER, ECHO, OURS, 7, 4, oddWord(random))),
  ];
}

function outcomeOf(answer) {
  const line = String(answer.subarray(0, answer.indexOf('\n') + 1));
  assert.match(line, /^(OK|ERR E[A-Z]+ [ -~]+)\n$/);
  if (line !== 'OK\n') return line.split(' ')[1];
  for (let at = line.length; at + 16 <= answer.length;) {
    const [type, , value, length] = [0, 4, 8, 12].map((i) => answer.readUInt32LE(at + i));
    const payload = answer.subarray(at + 16, (at += 16 + length));
    if (at > answer.length || !(type === GOODBYE || (type === REPLY && value))) continue;
    const { code, why } = JSON.parse(payload);
    assert.doesNotMatch(why, /Cannot read|is not a function/);
    if (type === GOODBYE) return code;
  }
  return 'served';
}

module.exports = async (random) => {
  const bus = await world.bus();
  await bus.createDomain(PEER, { name: 'web' });
  const web = await bus.open(PEER);
  const echo = (stream) => stream.on('error', () => {}).pipe(stream);
  await listening(web.createServer({ allowHalfOpen: true }, echo), { port: ECHO, partner: 0 });
  const [policy, socket, audit] = ['policy', 'socket', 'audit'].map(world.file);
  fs.writeFileSync(policy, ALLOW_ALL, { mode: 0o600 });
  const open = { backend: 'software', bus: bus.path, domain: 0 };
  const daemon = await part().startDaemon({ open, policy, socket, audit, onError: assert.fail });
  world.after(() => daemon.close());

  const isFramed = random(3) > 0;
  const plainLines = [
    `CONNECT ${pick(random, [PEER, 'web'])} ${ECHO}\n`,
    `LISTEN ${OURS} ${pick(random, [PEER, 'web', 'w*,0', 'each', 'any'])}\n`,
    `ACCEPT ${OURS}\n`,
  ];
  const line = Buffer.from(isFramed ? 'HELLO 2\n' : pick(random, plainLines));
  const pieces = [random(isFramed ? 8 : 2) ? line : mangle(random, line)];
  for (let left = isFramed ? random(12) : 0; left > 0; left--) {
    const sound = pick(random, requests(random))();
    pieces.push(random(15) ? sound : mangle(random, sound));
  }
  const chunks = [];
  const client = net.connect(socket).on('error', () => {});
  const closed = new Promise((resolve) => client.on('close', resolve));
  client.on('data', (data) => chunks.push(data));
  for (const piece of pieces) {
    client.write(piece);
    for (let turns = random(6); turns > 0; turns--) await new Promise(setImmediate);
  }
  if (isFramed) await until(() => chunks.length > 0 || !pieces[0].equals(line));
  client.end();
  // A LISTEN outlasts a half-close.
  await until(
    () => client.closed || (!isFramed && /^\s*listen/i.test(pieces[0]) && chunks.length > 0),
  );
  client.destroy();
  await closed;

  const next = net.connect(socket).end(`CONNECT web ${ECHO}\nstill there`);
  assert.equal(String(await readAll(next)), 'OK\nstill there');
  // It may have asked for a long wait, which only the policy can end.
  if (pieces.some((piece) => piece.includes('handover'))) {
    fs.writeFileSync(policy, '');
    await daemon.reload();
  }
  await until(() => !exists(web, { domain: 0, port: OURS }));
  // It can have gone before the daemon has said anything.
  return chunks.length > 0 ? outcomeOf(Buffer.concat(chunks)) : 'unanswered';
};
