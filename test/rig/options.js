// The command line of `npm run test:xen`, which docs/internals/testing.md describes.
const { availableParallelism } = require('node:os');
const { parseArgs } = require('node:util');

const [text, flag] = [{ type: 'string' }, { type: 'boolean' }];
const OPTIONS = {
  ...{ full: flag, long: flag, list: flag, only: text, grep: text, log: text, cores: text },
  ...{ files: text, in: text, peer: text, platform: text, cpus: text, 'xen-options': text },
  'dom0-systemd': flag,
  programs: text,
  packages: text,
  env: { ...text, multiple: true },
};
const WITH_FILES = [
  'in',
  'peer',
  'platform',
  'cpus',
  'xen-options',
  'env',
  'programs',
  'packages',
  'dom0-systemd',
];

function readOptions() {
  const { values } = parseArgs({ options: OPTIONS });
  const stray = !values.files && WITH_FILES.find((name) => name in values);
  if (stray) throw new Error(`--${stray} goes with --files.`);
  const cores = Number(values.cores ?? availableParallelism());
  if (!Number.isInteger(cores) || cores < 1) throw new Error('--cores takes a number from 1 up.');
  const variables = (values.env ?? []).map((pair) => {
    const [, name, value] = /^([^=]+)=(.*)$/s.exec(pair) ?? [];
    if (!name) throw new Error(`--env takes NAME=VALUE, and not ${pair}.`);
    return [name, value];
  });
  return { ...values, cores, env: Object.fromEntries(variables) };
}

module.exports = { readOptions };
