// Runs in dom0, which is the server. A guest is the client, on xen-argo and on the driver in turn.
const fs = require('node:fs');

const { follow } = require('../test/support/cli');
const { released } = require('../test/support/released');
const { world } = require('../test/support/world');
const { startCounting, stopCounting } = require('./call-counter');
const { costs } = require('./costs');
const { chosen } = require('./options');
const { figure, inTurn, printComparison } = require('./report');
const { scaling } = require('./scaling');
const { measure, WORKS } = require('./works');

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
const WARM_UP_PASSES = 3;
const DRIVER = '/modules/xen-argo.ko';

const options = JSON.parse(atob(process.argv[2]));
const { rounds, seconds } = options;
const hasDriver = fs.existsSync(DRIVER);
/** The guest and dom0. */
let places;

const inBoth = (actors, ...call) => Promise.all(actors.map((actor) => actor.run(...call)));

/** Their handles are closed, since only one of us and the driver can have the interrupt. */
async function newActors(library) {
  const actors = await Promise.all(places.map((place) => place.actor({ library })));
  await inBoth(actors, ({ argo }) => argo.close());
  return actors;
}

/** `settings` are the client's and the server's options for open(). */
async function withHandles(actors, action, settings = [{}, {}]) {
  const open = async (context, given) => void (context.argo = await context.library.open(given));
  await Promise.all(actors.map((actor, i) => actor.run(open, settings[i])));
  const result = await action();
  await inBoth(actors, ({ argo }) => argo.close());
  return result;
}

async function withDriver(action) {
  await Promise.all(places.map((place) => place.sh(`insmod ${DRIVER}`)));
  const result = await action();
  await Promise.all(places.map((place) => place.sh('rmmod xen_argo')));
  return result;
}

async function inC({ shape, size = 64 }) {
  const [guest, dom0] = places;
  const rest = [world.port(), seconds, size];
  const server = follow(
    dom0.spawn('driver-bench', [shape, 'serve', guest.id, ...rest].map(String)),
  );
  await server.ready(/ready/);
  const output = await guest.sh(`driver-bench ${shape} drive 0 ${rest.join(' ')}`);
  return { rate: Number(/rate ([\d.]+)/.exec(output + (await server.done).stdout)[1]) };
}

async function forEach(names, action) {
  const results = {};
  for (const name of names) results[name] = await action(WORKS[name]);
  return results;
}

/** A contender: each call measures all the works. The first lets V8 compile, which takes minutes here. */
function inNode(actors, names, settings) {
  const round = (time) =>
    withHandles(
      actors,
      () => forEach(names, (work) => measure(actors, 'argo', work, time)),
      settings,
    );
  let isWarm = false;
  return async () => {
    // In passes, since each work and each new handle makes V8 throw away some of its code.
    for (let pass = 0; !isWarm && pass < WARM_UP_PASSES; pass++)
      await round(options['warm-up'] / WARM_UP_PASSES);
    isWarm = true;
    return round(seconds);
  };
}

async function compare(contenders, names, print) {
  const all = await inTurn(rounds, ...Object.values(contenders));
  for (const name of names) {
    const results = Object.keys(contenders).map((title, i) => [title, all[i].map((r) => r[name])]);
    await print(name, Object.fromEntries(results.filter(([, [first]]) => first)));
  }
}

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

async function defaults(type, actors, names) {
  const contenders = { 'xen-argo': inNode(actors, names) };
  const inDriver = hasDriver ? names.filter((name) => TARGETS[name]) : [];
  if (inDriver.length > 0) contenders.C = () => withDriver(() => forEach(inDriver, inC));
  if (options.released)
    contenders['last release'] = inNode(await newActors(released().folder), names);
  await compare(contenders, names, async (name, results) => {
    printComparison(WORKS[name], results, results.C && TARGETS[name][type]);
    await printCalls(actors, WORKS[name]);
  });
}

async function cold() {
  const once = async () => {
    const actors = await Promise.all(places.map((place) => place.actor()));
    const result = await measure(actors, 'argo', COLD, 3);
    await inBoth(actors, ({ argo }) => argo.close());
    await Promise.all(actors.map((actor) => actor.kill()));
    return result;
  };
  const [ours] = await inTurn(rounds, once);
  const [C] = hasDriver ? await withDriver(() => inTurn(rounds, () => inC(COLD))) : [];
  printComparison(COLD, { 'xen-argo': ours, ...(C && { C }) }, 0.5);
}

function polling(actors) {
  const using = (wakeUps) => () =>
    withHandles(
      actors,
      () => forEach(['roundTrips'], (work) => measure(actors, 'argo', work, seconds)),
      [{ wakeUps }, {}],
    );
  const title = 'round trips with a guest that polls';
  return compare(
    { polling: using('polling'), interrupt: using('interrupt') },
    ['roundTrips'],
    (name, results) => printComparison({ ...WORKS[name], title }, results, 0.8),
  );
}

/** What Node's own sockets take for a connection, between two processes of dom0. */
async function nodeConnects() {
  const actors = await Promise.all([0, 1].map(() => places[1].actor()));
  const run = (time) => measure(actors, 'node', WORKS.connects, time);
  await run(options['warm-up']);
  const [Node] = await inTurn(rounds, () => run(seconds));
  printComparison({ ...WORKS.connects, title: 'connects on a Unix socket in dom0' }, { Node });
  await Promise.all(actors.map((actor) => actor.kill()));
}

async function onDriver(actors) {
  if (!hasDriver) return;
  const names = ['upload', 'download', 'roundTrips'];
  const settings = [{ backend: 'driver' }, { backend: 'driver' }];
  console.log("With backend: 'driver' at both ends");
  await withDriver(async () => {
    const contenders = {
      'xen-argo': inNode(actors, names, settings),
      C: () => forEach(names, inC),
    };
    await compare(contenders, names, (name, results) => printComparison(WORKS[name], results, 0.7));
    await withHandles(actors, () => costs.idle(actors, options), settings);
  });
}

async function benchmark(type) {
  const own = (cost) => (actors) => withHandles(actors, () => cost(actors, options));
  const { timers, startUp, firstMessage, idle, memory, idleStreams } = costs;
  const extras = { cold, polling, firstMessage: own(firstMessage), idle: own(idle) };
  const pvOnly = { timers: own(timers), startUp, nodeConnects, onDriver };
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
  const actors = await newActors();
  if (chosen(options, names).length > 0) await defaults(type, actors, chosen(options, names));
  for (const name of chosen(options, Object.keys(extras))) await extras[name](actors);
  await world.cleanUp();
}

async function main() {
  for (const type of options.guests) await benchmark(type);
}

main().finally(() => world.close());
