// Runs in dom0 of a machine whose clock counts instructions. docs/performance.md has the method.
const { startDaemon } = require('../test/support/daemon');
const { world } = require('../test/support/world');
const { inC, newActors, withDriver, withHandles } = require('./contenders');
const { connectBoth } = require('./costs');
const { chosen } = require('./options');
const { figure, median } = require('./report');
const { measure, measureWarm, WORKS } = require('./works');

const options = JSON.parse(atob(process.argv[2]));
/** How many turns of each work's loop count as cold. A turn sends 1,024 datagrams. */
const COLD_TURNS = {
  upload: 1000,
  smallWrites: 1000,
  datagrams: 1,
  roundTrips: 1000,
  connects: 100,
};
/** How many times --warm-up V8 needs to finish with each, where that is more than once. */
const WARM_UPS = { upload: 2, roundTrips: 3, connects: 5 };
/** Through the daemon, as many operations take about so many times as long. */
const DAEMON_WARM_UPS = 2.5;
const LONGEST_COLD_SECONDS = 60;
const COLUMN = 14;

/** The guest and dom0. */
let places;

const thousands = ({ step }, { rate }) => (1e6 * step) / rate;

/** Each kind of contender gives a function for each kind of row that it has. Undefined is a blank. */
function library(guestOptions = {}, dom0Options = {}) {
  const warmUps = dom0Options.backend === 'daemon' ? DAEMON_WARM_UPS : 1;
  async function withActors(action) {
    const actors = await newActors(places);
    const result = await withHandles(actors, () => action(actors), [guestOptions, dom0Options]);
    await Promise.all(actors.map((actor) => actor.kill()));
    return result;
  }
  return {
    work: (name) => withActors((actors) => coldAndWarm(actors, 'argo', name, warmUps)),
    startUp: () => startUp(`require('xen-argo').open(${JSON.stringify(guestOptions)})`),
    idle: () => withActors(async (actors) => (await connectBoth(actors), idle(actors))),
  };
}

function onDriver() {
  const rows = library({ backend: 'driver' }, { backend: 'driver' });
  const loading = ([name, row]) => [name, (work) => withDriver(places, () => row(work))];
  return Object.fromEntries(Object.entries(rows).map(loading));
}

/** The server in dom0 is behind the daemon. The target is 2.5 times the instructions of `ours`. */
const DAEMON = {
  async work(name) {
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

async function coldAndWarm(actors, kind, name, warmUps = 1) {
  const work = WORKS[name];
  const cold = await measure(actors, kind, work, LONGEST_COLD_SECONDS, 0, COLD_TURNS[name]);
  const warmUp = options['warm-up'] * (WARM_UPS[name] ?? 1) * warmUps;
  const warm = await measureWarm(actors, kind, work, { ...options, 'warm-up': warmUp });
  return [thousands(work, cold), median(warm.map((round) => thousands(work, round)))];
}

/** The program prints milliseconds. */
async function inNewProcess(input) {
  const times = [];
  while (times.length < 3) times.push(Number((await places[0].run('node', [], { input })).stdout));
  return 1000 * median(times);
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

function print(title, cells) {
  console.log(title.padEnd(48) + cells.map((cell) => cell.padStart(COLUMN)).join(''));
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
  const names = (options.contenders ?? 'ours,interrupt,daemon,C,unix').split(',');
  const unknown = names.find((name) => !Object.hasOwn(all, name));
  if (unknown !== undefined) throw new Error(`--contenders takes ${Object.keys(all).join(', ')}.`);

  places = [await world.newDomain({ type, vcpus: 1 }), await world.here()];
  print(`${type.toUpperCase()} guest, thousands of instructions`, names);
  for (const name of chosen(options, [...Object.keys(COLD_TURNS), 'startUp', 'idle'])) {
    const titles =
      {
        startUp: ["require() and open(), or Node's own start"],
        idle: ['a second of idling', 'an answer after 0.3 s of silence'],
      }[name] ?? ['cold', 'warm'].map((state) => `${WORKS[name].title}, ${state}`);
    const columns = [];
    for (const each of names) {
      columns.push((await all[each][name in WORKS ? 'work' : name]?.(name)) ?? []);
    }
    for (const [i, title] of titles.entries()) {
      print(
        title,
        columns.map((cells) => (cells[i] === undefined ? '' : figure(cells[i]))),
      );
    }
  }
  await world.cleanUp();
}

async function main() {
  for (const type of options.guests) await benchmark(type);
}

main().finally(() => world.close());
