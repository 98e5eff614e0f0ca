// npm run test:xen: boots what the plan asks for, and reports.
const fs = require('node:fs');

const { bootXen } = require('./boot');
const { readOptions } = require('./options');
const { plan } = require('./plan');
const { Replay } = require('./replay');

const LOG_LINES = 150;
const TEST_LIMIT_MS = 600_000;

const afterwords = [];

/** The boots with only those steps that are wanted. A boot's title picks all of its steps. */
function select(boots, pattern = '') {
  const only = new RegExp(pattern);
  return boots.map((boot) => keep(boot, (step) => only.test(boot.title) || only.test(step.title)));
}

function keep(boot, wanted) {
  const groups = boot.groups.map((group) => group.filter(wanted));
  return { ...boot, groups: groups.filter((group) => group.length > 0) };
}

function withoutMissing(boot, replay) {
  return keep(boot, ({ title, missing }) => {
    const why = boot.missing ?? missing;
    if (!why) return true;
    replay.add({ event: 'pending', path: [boot.title, title, `SKIPPED: ${why}`] });
    afterwords.push(`WARNING: "${boot.title}, ${title}" did not run: ${why}.`);
    return false;
  });
}

async function runBoot(boot, options, show) {
  const timeout = options.long ? boot.limitMs : TEST_LIMIT_MS;
  const argument = JSON.stringify({ groups: boot.groups, grep: options.grep, timeout });
  const note = (text) => show({ event: 'note', text });
  const started = performance.now();
  let failed = false;
  const consoleLog = [];
  const log = (line) => {
    consoleLog.push(line);
    if (options.log) fs.appendFileSync(options.log, `${boot.title}: ${line}\n`);
  };
  const onEvent = (event) => {
    failed ||= event.event === 'fail';
    if (event.path) log(`${event.event}: ${event.path.join(', ')}`);
    if (event.event === 'fail') log(event.stack ?? event.message);
    show(event.path ? { ...event, path: [boot.title, ...event.path] } : event);
    // The full report comes only at the end, which may be far off.
    if (event.event === 'fail')
      note(`  ${String(event.message).split('\n', 8).join('\n        ')}`);
  };
  try {
    const command = ['node', 'test/rig/dom0.js', Buffer.from(argument).toString('base64')];
    const onStage = (text) =>
      /^booting/.test(text) ? note(`"${boot.title}": ${text}`) : log(text);
    await bootXen(boot, command, { onEvent, onStage, onText: note, onError: log, onConsole: log });
  } catch ({ message }) {
    onEvent({ event: 'fail', path: ['boots and runs to its end'], message });
  }
  note(`"${boot.title}" took ${Math.round((performance.now() - started) / 1000)} s`);
  if (failed) {
    const tail = consoleLog.slice(-LOG_LINES).join('\n');
    afterwords.push(`The console of "${boot.title}" ended with:\n${tail}`);
  }
}

/**
 * Runs as many boots at once as have a core for each of their CPUs, since an emulated CPU that
 * waits for a core makes the others spin. With several boots, each is reported when it ends.
 */
async function runBoots(boots, options, replay) {
  const show = (event) =>
    event.event === 'note' ? console.log(`      ${event.text}`) : replay.add(event);
  const running = new Map();
  const isLive = boots.length === 1 || options.cores === 1;
  for (const boot of boots) {
    const taken = () => [...running.keys()].reduce((sum, { cpus }) => sum + cpus, 0);
    while (running.size > 0 && taken() + boot.cpus > options.cores) {
      await Promise.race(running.values());
    }
    const held = [];
    const ended = runBoot(boot, options, isLive ? show : (each) => held.push(each)).then(() => {
      held.forEach(show);
      running.delete(boot);
    });
    running.set(boot, ended);
  }
  await Promise.all(running.values());
}

async function main() {
  const options = readOptions();
  const isUsed = (boot) => boot.groups.length > 0;
  const boots = select(plan(options), options.only).filter(isUsed);
  if (options.list) {
    for (const { title, groups } of boots) {
      console.log([title, ...groups.flat().map((step) => step.title)].join('\n  '));
    }
    return;
  }
  const replay = new Replay();
  await runBoots(boots.map((boot) => withoutMissing(boot, replay)).filter(isUsed), options, replay);
  replay.end();
  for (const words of afterwords) console.log(words);
  const { failures, tests } = replay.stats;
  if (tests === 0) throw new Error('No test matches.');
  process.exitCode = failures > 0 ? 1 : 0;
}

main().catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
