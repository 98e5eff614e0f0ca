// Runs in dom0, which is the server. A guest is the client, on xen-argo and on the driver in turn.
const { world } = require('../test/support/world');
const { startCounting, stopCounting } = require('./call-counter');
const { hasDriver, inBoth, inC, newActors, withDriver, withHandles } = require('./contenders');
const { costs } = require('./costs');
const { chosen } = require('./options');
const { figure, inTurn, printComparison } = require('./report');
const { scaling } = require('./scaling');
const { measure, measureWarm, WORKS } = require('./works');

/** Ratios to C on the driver, which has no peer for the other works. */
const TARGETS = {
  upload: { pv: 1.5, pvh: 1.2 },
  download: { pv: 1.5, pvh: 1.2 },
  smallWrites: { pv: 3, pvh: 3 },
  connects: { pv: 1, pvh: 1 },
  roundTrips: { pv: 1.5, pvh: 2.5 },
  datagrams: { pv: 15, pvh: 4 },
};
const COLD = { ...WORKS.upload, title: 'the first 3 s of a stream, in new processes' };

const options = JSON.parse(atob(process.argv[2]));
const { rounds, seconds } = options;
/** The guest and dom0. */
let places;

const inNode = (actors, work, settings) =>
  withHandles(actors, () => measureWarm(actors, 'argo', work, options), settings);

const roundsInC = async (work) => (await inTurn(rounds, () => inC(places, work, seconds)))[0];

async function printCalls(actors, work) {
  const [{ operations }, counts] = await withHandles(actors, async () => {
    await inBoth(actors, startCounting);
    return [await measure(actors, 'argo', work, seconds), await inBoth(actors, stopCounting)];
  });
  const each = (name) => counts.map((count) => figure(count[name], operations)).join(' + ');
  console.log(
    `    for each, guest + dom0: ${each('hypercalls')} hypercalls, ${each('systemCalls')} system calls`,
  );
}

/** The driver's rounds come straight after ours, since the machine's speed drifts. */
async function defaults(type, actors, names) {
  for (const name of names) {
    const work = WORKS[name];
    const target = hasDriver && TARGETS[name]?.[type];
    const results = { 'xen-argo': await inNode(actors, work) };
    if (target) results.C = await withDriver(places, () => roundsInC(work));
    printComparison(work, results, target);
    await printCalls(actors, work);
  }
}

async function cold() {
  const using = (flag) => async () => {
    const actors = await Promise.all(places.map((place) => place.actor()));
    if (flag)
      await inBoth(
        actors,
        ({ require }, text) => require('node:v8').setFlagsFromString(text),
        flag,
      );
    const result = await measure(actors, 'argo', COLD, 3);
    await inBoth(actors, ({ argo }) => argo.close());
    await Promise.all(actors.map((actor) => actor.kill()));
    return result;
  };
  // The second shows how much of the cost is V8's optimising compiler.
  const [ours, unoptimised] = await inTurn(rounds, using(), using('--no-opt'));
  const C = hasDriver && (await withDriver(places, () => roundsInC(COLD)));
  printComparison(COLD, { 'xen-argo': ours, ...(C && { C }) }, 0.5);
  printComparison({ ...COLD, title: 'the same with --no-opt' }, { 'xen-argo': unoptimised });
}

async function polling(actors) {
  const work = { ...WORKS.roundTrips, title: 'round trips with a guest that polls' };
  const using = (wakeUps) => inNode(actors, work, [{ wakeUps }, {}]);
  printComparison(
    work,
    { polling: await using('polling'), interrupt: await using('interrupt') },
    0.8,
  );
}

/** What Node's own sockets take for a connection, between two processes of dom0. */
async function nodeConnects() {
  const actors = await Promise.all([0, 1].map(() => places[1].actor()));
  const Node = await measureWarm(actors, 'node', WORKS.connects, options);
  printComparison({ ...WORKS.connects, title: 'connects on a Unix socket in dom0' }, { Node });
  await Promise.all(actors.map((actor) => actor.kill()));
}

async function onDriver(actors, works, isIdleToo) {
  if (!hasDriver) return;
  const settings = [{ backend: 'driver' }, { backend: 'driver' }];
  console.log("With backend: 'driver' at both ends");
  await withDriver(places, async () => {
    for (const work of works) {
      const ours = await inNode(actors, work, settings);
      printComparison(work, { 'xen-argo': ours, C: await roundsInC(work) }, 0.7);
    }
    if (isIdleToo) await withHandles(actors, () => costs.idle(actors, options), settings);
  });
}

async function benchmark(type) {
  const own = (cost) => (actors) => withHandles(actors, () => cost(actors, options));
  const { timers, startUp, firstMessage, idle, memory, idleStreams } = costs;
  const extras = { cold, polling, firstMessage: own(firstMessage), idle: own(idle) };
  const pvOnly = {
    timers: own(timers),
    startUp,
    nodeConnects,
    driverStream: (actors) => onDriver(actors, [WORKS.upload]),
    driverOthers: (actors) => onDriver(actors, [WORKS.download, WORKS.roundTrips], true),
  };
  const slow = {
    manyRings: own(scaling.manyRings),
    memory: own(memory),
    idleStreams: own(idleStreams),
  };
  const isAsked = options.all || options.only;
  Object.assign(extras, (type === 'pv' || isAsked) && pvOnly, isAsked && slow);
  const names = Object.keys(type === 'pv' || isAsked ? WORKS : TARGETS);

  console.log(`\n${type.toUpperCase()} domU as the client of dom0`);
  const guest = await world.newDomain({ type: type === 'arm' ? 'pvh' : type, cpus: '1' });
  places = [guest, await world.here()];
  const actors = await newActors(places);
  if (chosen(options, names).length > 0) await defaults(type, actors, chosen(options, names));
  for (const name of chosen(options, Object.keys(extras))) await extras[name](actors);
  await world.cleanUp();
}

async function main() {
  for (const type of options.guests) await benchmark(type);
}

main().finally(() => world.close());
