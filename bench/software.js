// npm run bench. docs/internals/testing.md has the flags.
const { world } = require('../test/support/world');
const { costs } = require('./costs');
const { chosen, describeMachine, readOptions } = require('./options');
const { paced } = require('./paced');
const { inTurn, printComparison } = require('./report');
const { scaling } = require('./scaling');
const { measureWarm, WORKS } = require('./works');

const TARGETS = {
  datagrams: 8,
  upload: 3,
  download: 3,
  roundTrips: 2,
  awaited: 6,
  connects: 1.5,
  tls: 1.2,
  http: 1.5,
  httpConnects: 1.5,
};

/** Each contender has new processes, so that none inherits another's heap or compiled code. */
async function withActors(action) {
  const places = [await world.there(), await world.here()];
  const actors = await Promise.all(places.map((place) => place.actor()));
  try {
    return await action(actors);
  } finally {
    await Promise.all(actors.map((actor) => actor.run(({ argo }) => argo.close())));
    await Promise.all(actors.map((actor) => actor.kill()));
  }
}

async function compare(name, contenders, options, ready = {}) {
  const work = WORKS[name];
  if (contenders.length > 0) {
    const [[title, kind], ...rest] = contenders;
    return withActors(async (actors) => {
      const run = async () => (await measureWarm(actors, kind, work, { ...options, rounds: 1 }))[0];
      await compare(name, rest, options, { ...ready, [title]: run });
    });
  }
  const results = await inTurn(options.rounds, ...Object.values(ready));
  const byTitle = Object.keys(ready).map((title, i) => [title, results[i]]);
  printComparison(work, Object.fromEntries(byTitle), TARGETS[name]);
}

async function main() {
  const options = readOptions(
    { rounds: 5, seconds: 0.6, 'warm-up': 2.4 },
    { rounds: 2, seconds: 0.4, 'warm-up': 1.2 },
  );
  console.log(`Software backend, two processes, ${describeMachine()}`);
  const contenders = [
    ['xen-argo', 'argo'],
    ['Node', 'node'],
  ];
  for (const name of chosen(options, Object.keys(WORKS))) await compare(name, contenders, options);
  const others = { ...costs, paced, ...scaling };
  for (const name of chosen(options, Object.keys(others))) {
    await withActors((actors) => others[name](actors, options));
  }
}

main().finally(() => world.close());
