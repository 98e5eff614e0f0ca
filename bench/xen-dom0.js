// Runs in dom0: a guest sends to dom0, through xen-argo and through the driver in turn.
const { follow } = require('../test/support/cli');
const { allowPages } = require('../test/support/xen-settings');
const { world } = require('../test/support/world');
const { address, costs, ours } = require('./costs');
const { figure, inTurn, printComparison, spread, WORKS } = require('./report');

const TARGETS = { datagrams: 5, stream: 2, bulk: 2, roundTrips: 1 };
/** The driver gets the same ring. */
const BULK = { ringSize: (2 << 20) - 64, highWaterMark: 1 << 20 };
const WARM_UPS = 16;
const options = JSON.parse(atob(process.argv[2]));
const { rounds, seconds } = options;

const rateIn = (text) => Number(/rate (\S+)/.exec(text)[1]);

async function must(place, ...words) {
  const { code, stdout, stderr } = await place.run(words[0], words.slice(1).map(String));
  if (code !== 0) throw new Error(`${words.join(' ')}: ${stderr}`);
  return stdout;
}

/** Only one of us can have the interrupt, so the handles are closed while the driver is loaded. */
async function withDriver(places, actors, action) {
  await Promise.all(actors.map((actor) => actor.run(({ argo }) => argo.close())));
  await Promise.all(places.map((place) => must(place, 'insmod', '/modules/xen-argo.ko')));
  const result = await action();
  await Promise.all(places.map((place) => must(place, 'rmmod', 'xen_argo')));
  for (const actor of actors) {
    const kind = await actor.run(
      async (context) => (await context.reopen(), context.library.diagnose().wakeUps),
    );
    if (kind !== 'interrupt') throw new Error('the driver has kept the interrupt');
  }
  return result;
}

async function driverRate(guest, dom0, work, { ringSize = 0 }) {
  const rest = [world.port(), seconds, ringSize];
  const server = follow(dom0.spawn('driver-bench', [work, 'serve', guest.id, ...rest].map(String)));
  await server.ready(/ready/);
  const output = await must(guest, 'driver-bench', work, 'drive', 0, ...rest);
  return rateIn(output + (await server.done).stdout);
}

async function limits(guest, sender, receiver) {
  const loop = async (size) => {
    const at = address(sender, receiver);
    // A reader that throws everything away unread.
    await receiver.run(({ argo, kept }, at) => {
      const { words } = (kept.ring = argo.registerRing(at)).anchor.inbox.reader;
      kept.ring.anchor.inbox.snooze();
      const discard = () => {
        for (let i = 0; i < 10_000 && !kept.ring.closed; i++)
          Atomics.store(words, 0, Atomics.load(words, 1));
        if (!kept.ring.closed) setImmediate(discard);
      };
      discard();
    }, at);
    const rate = rateIn(await must(guest, 'sendv-loop', size, seconds, 0, at.port));
    await receiver.run(({ kept }) => kept.ring.close());
    return rate;
  };
  const [small, large, copies] = await inTurn(
    rounds,
    () => loop(64),
    async () => 32768 * (await loop(32768)),
    async () => 65536 * rateIn(await must(guest, 'sendv-loop', 65536, 1)),
  );
  console.log(`C sendv loop, 64 bytes: ${spread(small, WORKS.datagrams)}`);
  console.log(`C sendv loop, 32 KiB: ${spread(large, WORKS.stream)}`);
  console.log(`memcpy: ${spread(copies, WORKS.stream)}`);
}

async function benchmark(type) {
  const wanted = (name) => new RegExp(options.only).test(`${type} ${name}`);
  const extras = type === 'pv' ? ['rings', 'timers', 'memory', 'startUp', 'idle'] : [];
  if (![...Object.keys(TARGETS), 'limits', ...extras].some(wanted)) return;
  console.log(`\n${type.toUpperCase()} domU to PV dom0`);
  allowPages(4096);
  process.env.XEN_ARGO_TEST_PEER = type;
  const [guest, dom0] = [await world.newDomain({ cpus: '1' }), await world.here()];
  const [sender, receiver] = await Promise.all([guest.actor(), dom0.actor()]);

  for (const name of Object.keys(TARGETS).filter(wanted)) {
    const [work, settings] = name === 'bulk' ? ['stream', BULK] : [name, {}];
    const ourRate = () => ours(sender, receiver, work, seconds, settings);
    // Under emulation V8 takes many seconds to compile the hot code, so the cold rate is shown apart.
    const warmUp = [];
    while (warmUp.length < WARM_UPS) {
      await Promise.all(
        [sender, receiver].map((actor) => actor.run((context) => context.reopen())),
      );
      warmUp.push(await ourRate());
    }
    const results = await inTurn(rounds, ourRate, () =>
      withDriver([guest, dom0], [sender, receiver], () => driverRate(guest, dom0, work, settings)),
    );
    printComparison(name, results, 'argo-linux', type === 'pv' && TARGETS[name]);
    console.log(
      `    while warming up, xen-argo: ${warmUp.map((rate) => figure(rate, WORKS[work])).join(' ')}`,
    );
  }
  if (wanted('limits')) await limits(guest, sender, receiver);
  for (const name of extras.filter(wanted)) await costs[name](sender, receiver, options);
  await world.cleanUp();
}

benchmark('pv')
  .then(() => benchmark('pvh'))
  .finally(() => world.close());
