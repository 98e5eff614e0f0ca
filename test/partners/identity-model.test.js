// Random deaths, reused ids and renames under traffic, against one rule: what is said of a domain, granted
// for it or queued for it never concerns another.
const assert = require('node:assert/strict');

const { startDaemon } = require('../support/daemon');
const { listening, outcome, range, seeded, until } = require('../support/helpers');
const { world } = require('../support/world');

const IDS = [1, 2, 3];
const NAMES = ['web-1', 'web-2', 'web-3', 'vault', 'other'];
const POLICY = 'deny * connect * vault\nallow * listen,connect * *\nshow web-* to watcher';
const [WATCHER, PORT, DATAGRAMS] = [9, 80, 81];

async function play(seed, { subject, hasPolicy, isAlone }) {
  const random = seeded(seed);
  const bus = await world.bus({ guestNames: false });
  await bus.createDomain(WATCHER, { name: 'watcher' });
  const daemon = !isAlone && (await startDaemon(world.softwarePlace(bus, 0), POLICY));
  const argo = await subject(bus, daemon);
  /** Each is one incarnation, with all the names that it has had. */
  const [lives, live, wrong] = [[], new Map(), []];
  let heard = 0;

  const check = (what, text, name) => {
    const { names } = lives[Number(text)];
    heard++;
    if (name !== undefined && !names.includes(name)) wrong.push(`${what} of ${names} as ${name}`);
  };
  const onStream = (stream) =>
    stream.on('error', () => {}).once('data', (text) => check('a call', text, stream.remoteName));
  await listening(argo.createServer(onStream), { port: PORT, partner: 'any' });
  const socket = argo.createSocket({ port: DATAGRAMS, partner: 'any' });
  socket.on('message', (text, from) => check('a datagram', text, from.name));

  const freeName = () => {
    const free = NAMES.filter((name) => ![...live.values()].some((l) => l.names.at(-1) === name));
    return free[random(free.length)];
  };
  /** Takes no turn of the event loop before the id has passed on. */
  async function boot(id) {
    const life = { number: lives.length, names: [freeName()] };
    lives.push(life);
    live.set(id, life);
    bus.createDomain(id, { name: life.names[0] });
    life.argo = await bus.open(id);
    life.ring = life.argo.registerRing({ port: DATAGRAMS, partner: argo.domain, size: 48 });
    life.socket = life.argo.createSocket({ partner: [] });
    const server = life.argo.createServer((stream) => {
      stream
        .on('error', () => {})
        .once('data', (name) => {
          const isDenied = hasPolicy && life.names.every((each) => each === 'vault');
          if (isDenied || !life.names.includes(String(name)))
            wrong.push(`${name} to ${life.names}`);
        });
    });
    server.listen({ port: PORT, partner: argo.domain });
  }
  async function speak({ argo: guest, socket: own, number }) {
    const expected = heard + 2;
    outcome(guest.connect({ domain: argo.domain, port: PORT }).end(String(number)));
    await own.send(String(number), { domain: argo.domain, port: DATAGRAMS });
    await until(() => heard >= expected, `seed ${seed}: a call and a datagram`);
  }

  for (const id of IDS) await boot(id);
  for (let step = 0; step < 20; step++) {
    const id = IDS[random(IDS.length)];
    const life = live.get(id);
    await speak(life);
    // Its ring takes one, so that the others wait.
    const send = () => socket.send(String(life.number), { domain: id, port: DATAGRAMS });
    const sends = range(3).map(() => send().catch(() => {}));
    if (!life.hasFullRing) await sends[0];
    life.hasFullRing = true;
    const name = life.names.at(-1);
    const call = outcome(
      argo
        .connect({ host: `${name}.argo`, port: PORT })
        .end(name)
        .resume(),
    );
    for (let turns = random(3); turns > 0; turns--) await new Promise(setImmediate);
    if (random(4) === 0) {
      life.names.push(freeName());
      await bus.createDomain(id, { name: life.names.at(-1) });
    } else {
      bus.destroyDomain(id);
      await boot(id);
      await Promise.all(sends);
      const stray = live.get(id).ring.read();
      if (stray) wrong.push(`a datagram for ${life.names} to ${live.get(id).names}`);
    }
    await speak(live.get(id));
    await Promise.race([call, new Promise(setImmediate)]);
  }
  assert.deepEqual(wrong, [], `seed ${seed}`);
  await world.cleanUp();
}

describe('names, grants and queued datagrams, while ids are used again', () => {
  for (const [where, setting] of Object.entries({
    'in dom0': { subject: (bus) => bus.open(0), isAlone: true },
    'behind the daemon': { subject: (_, daemon) => daemon.open(), hasPolicy: true },
    'in a guest that is shown some names': { subject: (bus) => bus.open(WATCHER) },
  })) {
    it(`stay with their own domain ${where}`, async () => {
      for (const seed of range(Number(process.env.XEN_ARGO_TEST_SEEDS ?? 2)))
        await play(seed, setting);
    });
  }
});
