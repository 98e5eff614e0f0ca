// Runs in dom0 of a machine whose clock counts instructions. docs/performance.md has the method.
const { startDaemon } = require('../test/support/daemon');
const { world } = require('../test/support/world');
const { inC, newActors, withDriver, withHandles } = require('./contenders');
const { connectBoth } = require('./costs');
const { chosen } = require('./options');
const { figure, median } = require('./report');
const { measure, WORKS } = require('./works');

const options = JSON.parse(atob(process.argv[2]));
/**
 * Each work is one unbroken run in new processes. Its first lap is the cold figure. It runs `least`
 * laps, and then on while it improves, and the median of its last three is the warm figure.
 */
const LAPS = {
  upload: { lap: 1000, least: 25, most: 40 },
  smallWrites: { lap: 1000, least: 40, most: 80 },
  datagrams: { lap: 1024, least: 80, most: 160 },
  roundTrips: { lap: 1000, least: 20, most: 30 },
  connects: { lap: 1000, least: 8, most: 12 },
};
/** A core counts some 40 million instructions a second, so the other rows have to be asked for. */
const MAIN_ROWS = ['startUp', 'roundTrips', 'connects', 'upload'];
const WARM_LAPS = 3;
const LONGEST_SECONDS = 600;
/** Each is printed where both of its columns are. */
const RATIOS = [
  ['ours', 'unix'],
  ['daemon', 'ours'],
  ['driver', 'C'],
];
const WARM_AFTER = '    thousands of operations before it';
const COLUMN = 12;

/** The guest and dom0. */
let places;

const thousands = ({ step }, { rate }) => (1e6 * step) / rate;

/** Each kind of contender gives a function for each kind of row that it has. Undefined is a blank. */
function library(guestOptions = {}, dom0Options = {}) {
  async function withActors(action) {
    const actors = await newActors(places);
    const result = await withHandles(actors, () => action(actors), [guestOptions, dom0Options]);
    await Promise.all(actors.map((actor) => actor.kill()));
    return result;
  }
  return {
    work: (name) => withActors((actors) => coldAndWarm(actors, 'argo', name)),
    startUp: () => startUp(`require('xen-argo').open(${JSON.stringify(guestOptions)})`),
    idle: () => withActors(async (actors) => (await connectBoth(actors), idle(actors))),
  };
}

/** Its main row is a stream's, and the others have to be asked for. */
function onDriver() {
  const rows = library({ backend: 'driver' }, { backend: 'driver' });
  if (!options.all) {
    return { work: (name) => (name === 'upload' ? withDriver(places, () => rows.work(name)) : []) };
  }
  const loading = ([name, row]) => [name, (work) => withDriver(places, () => row(work))];
  return Object.fromEntries(Object.entries(rows).map(loading));
}

/** The server in dom0 is behind the daemon. Its connects take long to count, so they have to be asked for. */
const DAEMON = {
  async work(name) {
    if (name === 'connects' && !options.all) return [];
    const { socket, kill } = await startDaemon(places[1]);
    const result = await library({}, { backend: 'daemon', daemon: socket }).work(name);
    await kill('SIGTERM');
    return result;
  },
};

const C = {
  async work(name) {
    const result = await withDriver(places, () => inC(places, WORKS[name], options.seconds));
    return [undefined, thousands(WORKS[name], result)];
  },
};

/** Both ends are in the guest. */
const UNIX = {
  async work(name) {
    if (name === 'datagrams') return [];
    const actors = await newActors([places[0], places[0]]);
    const result = await coldAndWarm(actors, 'node', name);
    await Promise.all(actors.map((actor) => actor.kill()));
    return result;
  },
  startUp: async () => [await inNewProcess('console.log(performance.now())')],
};

/** Gives the cold figure, the warm one, and how many thousand operations came before that. */
async function coldAndWarm(actors, kind, name) {
  const work = WORKS[name];
  const plan = options.short ? { ...LAPS[name], least: 1 + WARM_LAPS, most: 0 } : LAPS[name];
  const { laps } = await measure(actors, kind, work, LONGEST_SECONDS, plan);
  const costs = laps.map((lap) => thousands(work, lap));
  if (options.laps) console.log(`    each lap: ${costs.map((cost) => figure(cost)).join(' ')}`);
  return [costs[0], median(costs.slice(-WARM_LAPS)), costs.length - WARM_LAPS];
}

/** The program prints milliseconds. A domain's first process also makes the state folder. */
async function inNewProcess(input) {
  const times = [];
  while (times.length < 2) times.push(Number((await places[0].run('node', [], { input })).stdout));
  return 1000 * Math.min(...times);
}

async function startUp(open) {
  const report = '() => console.log(performance.now() - start)';
  return [await inNewProcess(`const start = performance.now(); ${open}.then(${report})`)];
}

/** The guest's process is idle for a minute, and then dom0 asks it something every 0.3 s. */
async function idle([client, server]) {
  const perSecond = await client.run(async ({ sleep }) => {
    await sleep(60_000);
    const before = process.cpuUsage();
    await sleep(10_000);
    const { user, system } = process.cpuUsage(before);
    return (user + system) / 10;
  });
  const answers = await server.run(async ({ kept, once, sleep }) => {
    const times = [];
    while (times.length < 21) {
      // Uneven, so as not to keep step with the polling.
      await sleep(300 + ((times.length * 7) % 23));
      const start = performance.now();
      await once((kept.stream.write('.'), kept.stream), 'data');
      times.push(performance.now() - start);
    }
    return times;
  });
  return [perSecond, 1000 * median(answers)];
}

function titlesOf(name) {
  if (name === 'startUp') return ["require() and open(), or Node's own start"];
  if (name === 'idle') return ['a second of idling', 'an answer after 0.3 s of silence'];
  const { title } = WORKS[name];
  return [`${title}, first 1,000`, `${title}, warm`, WARM_AFTER];
}

function print(title, cells) {
  console.log(title.padEnd(50) + cells.map((cell) => cell.padStart(COLUMN)).join(''));
}

async function benchmark(type) {
  const all = {
    ours: library(),
    interrupt: library({ wakeUps: 'interrupt' }),
    driver: onDriver(),
    daemon: DAEMON,
    C,
    unix: UNIX,
  };
  const names = (options.contenders ?? 'ours,daemon,driver,unix,C').split(',');
  const unknown = names.find((name) => !Object.hasOwn(all, name));
  if (unknown !== undefined) throw new Error(`--contenders takes ${Object.keys(all).join(', ')}.`);

  const ratios = RATIOS.filter((pair) => pair.every((name) => names.includes(name)));

  places = [await world.newDomain({ type, vcpus: 1 }), await world.here()];
  const heads = [...names, ...ratios.map((pair) => pair.join('/'))];
  print(`${type.toUpperCase()} guest, thousands of instructions`, heads);
  const others = options.all || options.only ? ['smallWrites', 'datagrams', 'idle'] : [];
  for (const name of chosen(options, [...MAIN_ROWS, ...others])) {
    const columns = {};
    for (const each of names) {
      columns[each] = (await all[each][name in WORKS ? 'work' : name]?.(name)) ?? [];
    }
    for (const [i, title] of titlesOf(name).entries()) {
      const cells = names.map((each) => columns[each][i]);
      const hasRatios = title !== WARM_AFTER;
      const quotients = hasRatios ? ratios.map(([a, b]) => columns[a][i] / columns[b][i]) : [];
      print(
        title,
        [...cells, ...quotients].map((cell) => (Number.isFinite(cell) ? figure(cell) : '')),
      );
    }
  }
  await world.cleanUp();
}

async function main() {
  for (const type of options.guests) await benchmark(type);
}

main().finally(() => world.close());
