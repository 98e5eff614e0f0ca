// npm run test:xen [-- --only STEP_PATTERN] [--grep TEST_PATTERN] [--full | --long] [--log FILE]
const fs = require('node:fs');
const { parseArgs } = require('node:util');

const { findInputs } = require('./inputs');
const { Machine } = require('./machine');
const { plan } = require('./plan');
const { Replay } = require('./replay');

const LOG_LINES = 150;

function skip(replay, title, why) {
  replay.add({ event: 'pending', path: [title, `SKIPPED: ${why}`] });
  return `WARNING: "${title}" did not run: ${why}.`;
}

async function runBoot(machine, replay, boot, settings) {
  const argument = Buffer.from(JSON.stringify({ groups: boot.groups, ...settings }));
  const onText = (text) => console.log(`      ${text}`);
  try {
    await machine.run({
      ...boot,
      command: `node test/rig/dom0.js ${argument.toString('base64')}`,
      onEvent: (event) => (event.event === 'note' ? onText(event.text) : replay.add(event)),
      onText,
    });
  } catch ({ message }) {
    replay.add({ event: 'fail', path: [boot.title, 'boots and runs to its end'], message });
  }
}

async function main() {
  const [text, flag] = [{ type: 'string' }, { type: 'boolean' }];
  const { values } = parseArgs({
    options: { only: text, grep: text, log: text, full: flag, long: flag },
  });
  const only = new RegExp(values.only ?? '');
  const inputs = findInputs();
  const machine = new Machine(inputs);
  console.log(`Xen under QEMU with ${machine.accelerator}, Linux ${inputs.release}`);

  const replay = new Replay();
  const afterwords = [];
  for (const boot of plan(inputs, values)) {
    const wanted = boot.groups.map((group) => group.filter((step) => only.test(step.title)));
    for (const { title, missing } of wanted.flat()) {
      if (boot.missing ?? missing) afterwords.push(skip(replay, title, boot.missing ?? missing));
    }
    const groups = wanted
      .map((group) => group.filter((step) => !step.missing))
      .filter((group) => group.length);
    if (boot.missing || groups.length === 0) continue;

    const failuresBefore = replay.stats.failures;
    const timeout = values.long ? boot.limitMs : 300_000;
    await runBoot(machine, replay, { ...boot, groups }, { grep: values.grep, timeout });
    if (values.log) fs.appendFileSync(values.log, machine.consoleLog);
    if (replay.stats.failures > failuresBefore) {
      const tail = machine.consoleLog.split('\n').slice(-LOG_LINES).join('\n');
      afterwords.push(`The console of "${boot.title}" ended with:\n${tail}`);
    }
  }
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
