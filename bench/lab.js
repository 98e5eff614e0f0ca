// node bench/lab.js [--xen IMAGE] [--policy]: the time from a save to the start of the command under
// `xen-argo lab --watch`, against that of a boot. The target is at most a fifth, under emulation.
const { spawn } = require('node:child_process');
const { on, once } = require('node:events');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { createInterface } = require('node:readline');
const { parseArgs } = require('node:util');

const { install } = require('../test/lab/watching');
const { describeMachine } = require('./options');

const TARGET = 1 / 5;
const SAVES = 5;
/** Each run hangs, with a ring in dom0 and in the guest, so that a save has the most to clear away. */
const HOLD = `require('xen-argo').open().then((argo) => {
  argo.createServer().listen({ port: 7, partner: 0 }, () => console.log('held'));
})`;
const MAIN = `require('xen-argo/lab').openLab().then((lab) => {
  lab.guest('web').spawn('node', ['hold.js']).stdout.once('data', () => require('./hold.js'));
})`;
const FILES = { 'hold.js': HOLD, 'main.js': MAIN, policy: 'allow * listen * *' };

async function measure(cwd, { xen, policy }) {
  for (const [name, text] of Object.entries(FILES)) fs.writeFileSync(path.join(cwd, name), text);
  const words = [
    ...[install(cwd), 'lab', '--quiet', '--watch', '--guests', 'web'],
    ...(xen ? ['--xen', path.resolve(xen), '--accelerator', 'tcg'] : ['--software']),
    ...(policy ? ['--policy', 'policy', '--policy', 'web=policy'] : []),
    ...['--', 'sh', '-c', 'echo started; exec node main.js'],
  ];
  const lab = spawn(process.execPath, words, { cwd, stdio: ['ignore', 'pipe', 'inherit'] });
  const closed = once(lab, 'close');
  const seconds = [];
  let since = performance.now();
  for await (const [line] of on(createInterface(lab.stdout), 'line', { close: ['close'] })) {
    if (line === 'started') seconds.push((performance.now() - since) / 1000);
    if (line !== 'held') continue;
    if (seconds.length > SAVES) break;
    // On a bus, saves that come like clockwork would be taken for the writes of the run.
    fs.appendFileSync(path.join(cwd, seconds.length % 2 ? 'main.js' : 'hold.js'), '\n');
    since = performance.now();
  }
  lab.kill();
  await closed;
  if (seconds.length <= SAVES) throw new Error('The lab ended early.');
  return seconds;
}

async function main() {
  const options = { xen: { type: 'string' }, policy: { type: 'boolean' } };
  const { values } = parseArgs({ options });
  const cwd = fs.mkdtempSync(path.join(os.tmpdir(), 'xen-argo-bench-'));
  try {
    const [boot, ...saves] = await measure(cwd, values);
    const median = saves.toSorted((a, b) => a - b)[SAVES >> 1];
    console.log(describeMachine());
    console.log(`boot to start: ${boot.toFixed(1)} s`);
    console.log(`save to start: ${saves.map((each) => each.toFixed(2)).join(', ')} s`);
    console.log(`median save against the boot: ${(median / boot).toFixed(3)}`);
    if (values.xen && median > TARGET * boot) throw new Error(`The target is ${TARGET}.`);
  } finally {
    fs.rmSync(cwd, { recursive: true });
  }
}

main().catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
