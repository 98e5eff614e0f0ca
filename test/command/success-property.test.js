// Data moves while one party is stopped, signalled, revoked or out of disk. Whoever reports success is right.
// XEN_ARGO_TEST_SEEDS=200 runs more cases.
const assert = require('node:assert/strict');
const { spawnSync } = require('node:child_process');
const fs = require('node:fs');
const { finished } = require('node:stream/promises');

const { startShell } = require('../support/cli');
const { startDaemon } = require('../support/daemon');
const {
  hash,
  listening,
  once,
  pattern,
  range,
  seeded,
  sleep,
  until,
} = require('../support/helpers');
const { world } = require('../support/world');

const SEEDS = Number(process.env.XEN_ARGO_TEST_SEEDS ?? 14);
const SENDERS = ['cat -d 0', 'cat -d 0 --send-only', 'exec -d 0 cat', 'ttcp -t 0', 'library'];
const RECEIVERS = [
  'cat -l -d 1 </dev/null >FILE',
  'cat -l -d 1 --recv-only >FILE',
  `exec -l -d 1 sh -c 'echo $$ >FILE.pid; exec cat >FILE'`,
  'ttcp -r -d 1 >FILE',
  'library',
];
/** It arrives before the fault, and so shows that the stream is open. */
const FIRST = 1000;

const succeeds = (promise) =>
  promise.then(
    () => true,
    () => false,
  );

function startCommand(place, line, daemon) {
  const running = startShell(place, `exec xen-argo ${line.replace(' ', ' -p 1 ')}`, {
    env: daemon?.env,
  });
  const success = running.done.then(({ code }) => code === 0);
  return { ...running, input: running.child.stdin, success };
}

function plan(seed) {
  const random = seeded(seed * 7919);
  const pick = (list) => list[random(list.length)];
  const [sender, receiver] = [pick(SENDERS), pick(RECEIVERS)];
  const daemons = ['receiver', 'sender'].filter(() => random(2));
  const commands = Object.entries({ sender, receiver }).filter(([, kind]) => kind !== 'library');
  const signals = ['SIGTERM', 'SIGKILL', 'SIGSTOP'];
  const faults = [
    ['none'],
    ...commands.flatMap(([party]) => signals.map((signal) => [signal, party])),
    ...daemons.flatMap((party) => [pick(signals), 'revoke'].map((what) => [what, party, 'daemon'])),
    ...(receiver === 'library' ? [] : [0, 1].map(() => ['full disk', 'receiver'])),
  ];
  const size = FIRST + 1 + random(pick([100, 300_000, 1_000_000]));
  return { sender, receiver, daemons, fault: pick(faults), size, delayMs: random(200) };
}

async function transfer({
  sender,
  receiver,
  daemons,
  fault: [what, party, daemon],
  size,
  delayMs,
}) {
  const [bus, data, file] = [await world.bus(), pattern(size), world.file('received')];
  const places = { receiver: world.softwarePlace(bus, 0), sender: world.softwarePlace(bus, 1) };
  const [via, parties] = [{}, {}];
  await Promise.all(daemons.map(async (name) => (via[name] = await startDaemon(places[name]))));
  const open = (name) => via[name]?.open() ?? bus.open(places[name].id);
  fs.writeFileSync(file, '');

  let accepted;
  if (receiver === 'library') {
    const server = (await open('receiver'))
      .createServer({ allowHalfOpen: true })
      .on('error', () => {});
    await listening(server, { port: 1, partner: 1 });
    const receive = ([stream]) => {
      accepted = stream.end().on('data', (chunk) => fs.appendFileSync(file, chunk));
      return once(
        stream.on('error', () => {}),
        'end',
      );
    };
    parties.receiver = { success: succeeds(once(server, 'connection').then(receive)) };
  } else {
    parties.receiver = startCommand(
      places.receiver,
      receiver.replaceAll('FILE', file),
      via.receiver,
    );
    await parties.receiver.ready(/listening/);
  }
  if (sender === 'library') {
    const input = (await open('sender')).connect({ domain: 0, port: 1, allowHalfOpen: true });
    input.on('error', () => {}).resume();
    parties.sender = { input, success: succeeds(finished(input, { readable: false })) };
  } else {
    // The stdin of a program under exec is the stream, so its data comes through a FIFO.
    const line = sender.replace(/ cat$/, ` sh -c 'exec cat ${file}.fifo'`);
    if (line !== sender) spawnSync('mkfifo', [`${file}.fifo`]);
    parties.sender = startCommand(places.sender, line, via.sender);
    if (line !== sender)
      parties.sender.input = fs.createWriteStream(`${file}.fifo`).on('error', () => {});
  }
  parties.sender.input.write(data.subarray(0, FIRST));
  await until(() => fs.statSync(file).size === FIRST);

  // The receiver stands still, so that the fault finds the rest of the data on its way.
  const { child } = parties.receiver;
  if (child) child.kill('SIGSTOP');
  else accepted.pause();
  const victim = daemon ? via[party].running.child : parties[party]?.child;
  if (what === 'SIGSTOP') victim.kill(what);
  parties.sender.input.end(data.subarray(FIRST));
  await sleep(delayMs);
  if (what === 'revoke') await via[party].reload('');
  else if (what === 'full disk') {
    const pid = receiver.startsWith('exec') ? Number(fs.readFileSync(`${file}.pid`)) : child.pid;
    spawnSync('prlimit', [`--fsize=${size - 1}`, '--core=0', `--pid=${pid}`]);
  } else victim?.kill(what === 'SIGSTOP' ? 'SIGCONT' : what);
  if (child) child.kill('SIGCONT');
  else accepted.resume();

  const [sent, received] = await Promise.all([parties.sender.success, parties.receiver.success]);
  const isWhole = hash(fs.readFileSync(file)) === hash(data);
  if (what === 'none' || what === 'SIGSTOP') assert.deepEqual([sent, received], [true, true]);
  if (received) assert.ok(isWhole, 'the receiver reported success');
  // The library's `finish` promises only that the data is in the peer's ring.
  if (sent && (sender !== 'library' || party !== 'receiver'))
    assert.ok(isWhole, 'the sender reported success');
}

describe('whoever reports success is right', () => {
  for (const seed of range(SEEDS).map((i) => i + 1)) {
    const chosen = plan(seed);
    const { sender, receiver, daemons, fault } = chosen;
    const title = `seed ${seed}: ${sender} to ${receiver}, with daemons at [${daemons}] and the fault [${fault}]`;
    it(title, () => transfer(chosen));
  }
});
