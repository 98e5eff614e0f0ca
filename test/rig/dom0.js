// Runs in dom0: takes the steps of one boot in turn, and runs mocha for each where it belongs.
const childProcess = require('node:child_process');
const { once } = require('node:events');

const { createGuest, theLab } = require('./guest');
const { encode, readEvents } = require('./lines');

const MOCHA = ['node_modules/mocha/bin/_mocha', '--no-config', '--no-package'];
const OPTIONS = ['-R', 'test/rig/reporter.js', '-r', 'test/support/hooks.js'];

async function runMocha(place, step, { grep = '', timeout }, emit) {
  const { title, files, env, omit = '(?!)', only = '' } = step;
  const wanted = `^(?!.*(${omit}))(?=.*(${only})).*(${grep})`;
  const args = [...MOCHA, ...OPTIONS, '-t', timeout, '-g', wanted, ...files];
  const inherited = place === childProcess ? process.env : {};
  const child = place.spawn('node', args.map(String), { env: { ...inherited, ...env } });
  let ended = false;
  let failed = false;
  const log = (line) => console.error(`[${title}] ${line}`);
  const onEvent = (event) => {
    ended ||= event.event === 'end';
    failed ||= event.event === 'fail';
    if (event.path) emit({ ...event, path: [title, ...event.path] });
  };
  readEvents(child.stdout, onEvent, (text) => emit({ event: 'note', text }));
  readEvents(child.stderr, log, log);
  const [code, signal] = await once(child, 'close');
  if (!ended || (code !== 0 && !failed)) throw new Error(`mocha ended with ${signal ?? code}`);
}

async function runStep(step, settings, emit) {
  const started = performance.now();
  let guest;
  try {
    guest = step.guest && (await createGuest(step.guest));
    await runMocha(guest ?? childProcess, step, settings, emit);
  } catch ({ message, stack }) {
    emit({ event: 'fail', path: [step.title, 'runs to its end'], message, stack });
  } finally {
    await guest?.destroy();
    const seconds = Math.round((performance.now() - started) / 1000);
    emit({ event: 'note', text: `the step "${step.title}" took ${seconds} s` });
  }
}

async function main({ groups, ...settings }) {
  const write = (event) => process.stdout.write(encode(event));
  for (const [first, ...others] of groups) {
    // The steps of a group run side by side, and are reported one after the other.
    const held = others.map(() => []);
    await Promise.all([
      runStep(first, settings, write),
      ...others.map((step, i) => runStep(step, settings, (event) => held[i].push(event))),
    ]);
    held.flat().forEach(write);
    // A step that died has left its guests.
    for (const guest of (await theLab()).guests) await guest.destroy().catch(() => {});
  }
}

main(JSON.parse(Buffer.from(process.argv[2], 'base64')));
