// npm run bench:xen. docs/internals/testing.md has the flags.
const { spawnSync } = require('node:child_process');

const { bootXen } = require('../test/rig/boot');
const { findInputs } = require('../test/rig/inputs');
const { describeMachine, readOptions } = require('./options');

const PLATFORMS = { pv: 'x86', pvh: 'x86', arm: 'arm64' };
/** One CPU for dom0 and one for the guest, so that neither contender waits for Xen's scheduler. */
const TIMED = { options: 'argo=1 dom0_max_vcpus=1 dom0_vcpus_pin' };
/** They share one CPU, and a domain that is woken runs at once. */
const COUNTED = { counted: true, options: 'argo=1 sched_ratelimit_us=0' };

async function boot(platform, options) {
  const inputs = findInputs(platform);
  const missing =
    inputs.missing ?? inputs.argoXen.missing ?? (platform === 'x86' && inputs.driver.missing);
  if (missing) throw new Error(`This needs a Xen with Argo and the argo-linux driver: ${missing}.`);
  const { counted } = options;
  if (counted && platform !== 'x86') throw new Error('--counted is for x86 guests.');
  const settings = { inputs, xen: inputs.argoXen.file, limitMs: 3_600_000 };
  const program = `bench/xen-${counted ? 'counted' : 'dom0'}.js`;
  const onStage = (text) => /^booting/.test(text) && console.log(`${text}, ${describeMachine()}`);
  await bootXen(
    { ...settings, ...(counted ? COUNTED : TIMED) },
    ['node', program, btoa(JSON.stringify(options))],
    { onText: console.log, onStage },
  );
}

/** The lab gives its domains the Node that it runs on. */
function runOn(node) {
  const isItsFlag = (word, i, words) => /^--node(=|$)/.test(word) || words[i - 1] === '--node';
  const words = process.argv.slice(1).filter((...each) => !isItsFlag(...each));
  const { error, status } = spawnSync(node, words, { stdio: 'inherit' });
  if (error) throw new Error(`--node: cannot run ${node}: ${error.code}.`);
  process.exitCode = status ?? 1;
}

async function main() {
  const options = readOptions(
    { rounds: 3, seconds: 2, 'warm-up': 36 },
    { rounds: 1, seconds: 1.5, 'warm-up': 9 },
  );
  if (options.node) return runOn(options.node);
  const all = options.guests.split(',');
  const unknown = all.find((guest) => !Object.hasOwn(PLATFORMS, guest));
  if (unknown !== undefined) throw new Error(`--guests takes pv, pvh and arm, not "${unknown}".`);
  for (const platform of new Set(all.map((guest) => PLATFORMS[guest]))) {
    const guests = all.filter((guest) => PLATFORMS[guest] === platform);
    await boot(platform, { ...options, guests });
  }
}

main().catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
