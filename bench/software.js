// npm run bench [-- --only PATTERN] [--rounds N] [--seconds N]
const { world } = require('../test/support/world');
const { costs, ours } = require('./costs');
const { describeMachine, readOptions } = require('./options');
const { inTurn, printComparison, spread, WORKS } = require('./report');
const { measure } = require('./sides');

const PEERS = {
  datagrams: ['node:dgram', 8],
  stream: ['node:net', 2],
  roundTrips: ['node:net', 2],
};

function copyRate() {
  const [source, target, start] = [Buffer.alloc(65536, 1), Buffer.alloc(131072), performance.now()];
  for (let i = 0; i < 100_000; i++) target.set(source, (i & 1) * 65536);
  return (100_000 * 65536 * 1000) / (performance.now() - start);
}

async function main() {
  const options = readOptions(1);
  const { only, rounds, seconds } = options;
  const wanted = (table) => Object.entries(table).filter(([name]) => new RegExp(only).test(name));
  console.log(`Software backend, two processes, ${describeMachine()}`);
  const here = await world.here();
  const [sender, receiver] = [await world.peer(), await here.actor()];

  for (const [work, [peer, target]] of wanted(PEERS)) {
    // The peer has processes of its own, so that neither inherits the other's heap or compiled code.
    const others = await Promise.all([here.actor(), here.actor()]);
    const results = await inTurn(
      rounds,
      () => ours(sender, receiver, work, seconds),
      () => measure(...others, 'node', work, { path: world.file('socket') }, seconds),
    );
    await Promise.all(others.map((actor) => actor.kill()));
    printComparison(work, results, peer, target);
    if (work === 'stream')
      console.log(`    memcpy      ${spread((await inTurn(rounds, copyRate))[0], WORKS.stream)}`);
  }
  for (const [, cost] of wanted(costs)) await cost(sender, receiver, options);
}

main().finally(() => world.close());
