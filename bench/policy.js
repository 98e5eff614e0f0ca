// What a large policy costs, on the software backend. docs/performance.md has the figures.
//
//   node bench/policy.js [--only REGEXP]
const { execFileSync } = require('node:child_process');
const { readFileSync, writeFileSync } = require('node:fs');

const { policy } = require('../build/internals');
const { MAIN } = require('../test/support/cli');
const { startDaemon } = require('../test/support/daemon');
const { once, range } = require('../test/support/helpers');
const { policyFile } = require('../test/support/policy');
const { world } = require('../test/support/world');
const { chosen, describeMachine, readOptions } = require('./options');
const { figure, inTurn, median, verdict } = require('./report');

const [RULES, STREAMS, DECISIONS] = [2000, 10_000, 100_000];
/** Each differs from the caller's question in one field alone, so that no field can rule all out. */
const SHAPES = [
  (i) => `deny user:u${i} connect * *`,
  (i) => `allow * connect ${100_000 + i} *`,
  (i) => `deny * connect * g${i}-*`,
];
const rulesBefore = (count, last) =>
  [...range(count - 1).map((i) => SHAPES[i % 3](i)), last].join('\n');

function timed(work) {
  const start = performance.now();
  work();
  return performance.now() - start;
}

async function decision({ rounds }) {
  const caller = await policy.identify({ uid: 0, gid: 0, gids: [], pid: process.pid });
  const subjects = range(64).map((domain) => ({ domain, name: `web-${domain}` }));
  const contenders = [10, RULES].map((count) => {
    const rules = policy.Policy.parse(rulesBefore(count, 'allow * connect * web-*'));
    const decide = (i) => rules.decide(caller, 'connect', i % 100, subjects[i % 64]);
    return () => timed(() => range(DECISIONS).forEach(decide));
  });
  const [few, many] = (await inTurn(rounds, ...contenders)).map(median);
  console.log(
    `A decision with ${figure(RULES)} rules, against 10: ${(many / few).toFixed(2)}x, ` +
      `target 2x ${verdict(many <= 2 * few)}. It takes ${figure((1000 * many) / DECISIONS)} µs`,
  );
}

/** Another client makes round trips through the daemon all the while. */
async function reload() {
  const [there, bulk, probe] = [await world.there(), world.port(), world.port()];
  const serve = async ({ argo, listening }, port) => {
    const echo = (stream) => stream.on('error', () => {}).pipe(stream);
    const server = argo.createServer({ maxConnectionsPerDomain: 20_000 }, echo);
    await listening(server, { port, partner: 0 });
  };
  const [server, other] = [await there.actor(), await there.actor()];
  await Promise.all([server.run(serve, bulk), other.run(serve, probe)]);
  const allowing = (ports) => rulesBefore(RULES, `allow * connect ${ports} *`);
  const daemon = await startDaemon(await world.here(), allowing([bulk, probe]));
  const holder = await daemon.actor();
  const hold = async ({ argo, once }, to, count) => {
    const open = () =>
      once(
        argo.connect(to).on('error', () => {}),
        'connect',
      );
    for (let done = 0; done < count; done += 50)
      await Promise.all(Array.from({ length: 50 }, open));
  };
  await holder.run(hold, { domain: server.domain, port: bulk }, STREAMS);
  const stream = (await daemon.open()).connect({ domain: server.domain, port: probe });
  await once(stream, 'connect');
  // On a busy machine, the daemon's own time says more than the clock.
  const schedstat = `/proc/${daemon.running.child.pid}/schedstat`;
  const worked = () => parseInt(readFileSync(schedstat, 'utf8')) / 1e6;
  for (const [title, ports] of Object.entries({ keeps: [bulk, probe], ends: [probe] })) {
    let [longest, busiest] = [0, 0];
    writeFileSync(daemon.policyFile, allowing(ports));
    daemon.running.stderr = '';
    const [start, idle] = [performance.now(), worked()];
    daemon.signal('SIGHUP');
    while (!daemon.running.stderr.includes('reloaded')) {
      const [sentAt, before] = [performance.now(), worked()];
      stream.write('x');
      await once(stream, 'data');
      longest = Math.max(longest, performance.now() - sentAt);
      busiest = Math.max(busiest, worked() - before);
    }
    const whole = performance.now() - start;
    console.log(
      `A reload of ${figure(RULES)} rules that ${title} ${figure(STREAMS)} streams: the longest round trip is ` +
        `${(longest / whole).toFixed(2)}x the reload, ${figure(longest)} ms, target 100 ms ${verdict(longest <= 100)}. ` +
        `The daemon computes for at most ${figure(busiest)} ms in one, and ${figure(worked() - idle)} ms in all`,
    );
  }
  stream.destroy();
}

async function check() {
  const [few, many] = [3400, 34_000].map((count) => {
    const args = [MAIN, 'policy', 'check', policyFile(rulesBefore(count, ''))];
    return timed(() => execFileSync('node', args, { stdio: ['ignore', 'ignore', 'inherit'] }));
  });
  console.log(
    `"policy check" of 34,000 rules, against 3,400: ${(many / few).toFixed(2)}x, ` +
      `target 10x ${verdict(many <= 10 * few)}. It takes ${figure(many, 1000)} s`,
  );
}

async function main() {
  const options = readOptions({ rounds: 9, seconds: 0, 'warm-up': 0 });
  const rows = { decision, reload, check };
  console.log(`Software backend, ${describeMachine()}`);
  for (const name of chosen(options, Object.keys(rows))) {
    await rows[name](options);
    await world.cleanUp();
  }
}

main().finally(() => world.close());
