// A seeded fuzzer for the parsers that we wrote. The cases run in a child, so that a hang or a signal
// is reported with the case that caused it.
//
//   npm run fuzz -- [--seconds 60 | --cases N] [--seed 1] [--only bus-files,...]
const { fork } = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const { createInterface } = require('node:readline');
const { parseArgs } = require('node:util');

const { seeded } = require('../support/helpers');

/** Each has a module that runs one case, and resolves to words for what came of it. */
const TARGETS = [
  'ring-bytes',
  'stream-frames',
  'trunk-frames',
  'xenstore-replies',
  'bus-files',
  'crash-records',
  'policy-file',
  'daemon-clients',
];
const HANG_MS = 60_000;
const PROGRESS_FD = 3;

async function runCases({ target, seed, cases = Infinity, seconds = Infinity }) {
  const { world } = require('../support/world');
  const runCase = require(`./${target}`);
  const deadline = performance.now() + seconds * 1000;
  for (let done = 0; done < cases && performance.now() < deadline; done++) {
    try {
      const outcome = await runCase(seeded(seed + done));
      fs.writeSync(PROGRESS_FD, `${outcome}\n`);
    } finally {
      await world.cleanUp();
    }
  }
}

/** Resolves to how often each outcome came. Rejects with the command that repeats a failure. */
async function fuzz(plan) {
  const stdio = ['ignore', 'inherit', 'pipe', 'pipe', 'ipc'];
  const child = fork(__filename, ['--child', JSON.stringify(plan)], { stdio });
  const tally = {};
  let [done, hasHung] = [0, false];
  const watchdog = setTimeout(() => (hasHung = child.kill('SIGKILL')), HANG_MS);
  createInterface({ input: child.stdio[PROGRESS_FD] }).on('line', (outcome) => {
    tally[outcome] = (tally[outcome] ?? 0) + 1;
    done++;
    watchdog.refresh();
  });
  const [stderr, [code, signal]] = await Promise.all([
    child.stderr.toArray(),
    once(child, 'close'),
  ]);
  clearTimeout(watchdog);
  if (code === 0) return tally;
  throw new Error(
    `${hasHung ? 'A hang' : (signal ?? 'A failure')}. Repeat it with: npm run fuzz -- ` +
      `--only ${plan.target} --seed ${plan.seed + done} --cases 1\n${stderr.join('')}`,
  );
}

async function main() {
  const text = { type: 'string' };
  const options = { seconds: text, cases: text, seed: text, only: text, child: text };
  const { child, only, cases, seconds = 60, seed = 1 } = parseArgs({ options }).values;
  if (child) {
    // A case that waits for something that never comes would otherwise end with status 0.
    process.exitCode = 1;
    await runCases(JSON.parse(child));
    process.exitCode = 0;
    return;
  }
  const targets = only?.split(',') ?? TARGETS;
  if (targets.some((target) => !TARGETS.includes(target)) || !(seconds * seed * (cases ?? 1) > 0)) {
    throw new Error(`Give numbers above 0, and for --only some of ${TARGETS}`);
  }
  const length = cases ? { cases: Number(cases) } : { seconds: seconds / targets.length };
  for (const target of targets) {
    try {
      const tally = await fuzz({ target, seed: Number(seed), ...length });
      const total = Object.values(tally).reduce((sum, count) => sum + count, 0);
      console.log(`${target}: ${total} cases`, tally);
    } catch (error) {
      console.error(`${target}: ${error.message}`);
      process.exitCode = 1;
    }
  }
}

if (require.main === module) main();

module.exports = { fuzz };
