const os = require('node:os');
const { parseArgs } = require('node:util');

/** A second of the counted clock is a thousand million instructions. */
const COUNTED = { guests: 'pv', rounds: 3, seconds: 0.2 };

/** See docs/internals/testing.md. `usual` and `short` are the defaults without and with --short. */
function readOptions(usual, short) {
  const [text, flag] = [{ type: 'string' }, { type: 'boolean' }];
  const numbers = { rounds: text, seconds: text, 'warm-up': text };
  const flags = { short: flag, all: flag, counted: flag, laps: flag };
  const { values } = parseArgs({
    options: { ...numbers, ...flags, only: text, guests: text, contenders: text, node: text },
  });
  const defaults = values.counted ? COUNTED : values.short ? short : usual;
  const options = { only: '', guests: 'pv,pvh', 'warm-up': 0, ...defaults, ...values };
  for (const name of Object.keys(numbers)) {
    options[name] = Number(options[name]);
    if (!(options[name] >= 0)) throw new Error(`--${name} must be a number.`);
  }
  return options;
}

/** Those of the rows' names that --only selects. */
function chosen({ only }, names) {
  return names.filter((name) => new RegExp(only).test(name));
}

function describeMachine() {
  return `${os.availableParallelism()} cores of ${os.cpus()[0].model}, Node ${process.version}`;
}

module.exports = { chosen, describeMachine, readOptions };
