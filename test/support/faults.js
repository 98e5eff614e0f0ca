// Makes chosen system calls of the library fail. Load it before the addon's first use: each function
// of the addon, and each of node:fs that the library uses, stands for its system calls.
const fs = require('node:fs');
const { errno } = require('node:os').constants;

const [D, S, M] = ['EMFILE', 'ENOSPC', 'ENOMEM'];
const ifCreating = (path, flags) => (flags & fs.constants.O_CREAT ? [D, S, M] : [D, M]);
const only = (codes, names) => Object.fromEntries(names.split(' ').map((name) => [name, codes]));

/** What each call can run out of. */
const FS = {
  ...only([D, M], 'readFileSync readdirSync openSync'),
  ...only([D, S, M], 'writeFileSync'),
  ...only([S, M], 'mkdirSync linkSync renameSync writeSync ftruncateSync'),
  ...only([M], 'statSync lstatSync fstatSync statfsSync readSync readlinkSync'),
};
const ADDON = {
  open: ifCreating,
  ...only([D, M], 'cloneMount copyDescriptor'),
  ...only([S, M], 'makeFifo mountRamfs bindMount'),
  ...only([M], 'map readPagemap'),
};
const METHODS = {
  File: { ...only([S, M], 'allocate watch'), ...only([M], 'write ioctl lock testLock') },
  Privcmd: only([M], 'call sendv prepareBatches'),
  Journal: { open: [D, M], run: [M] },
};
const WORDS = { [D]: 'Too many open files', [M]: 'Cannot allocate memory' };

let plan;

function wrap(name, original, codes, fail) {
  return function (...args) {
    const possible = typeof codes === 'function' ? codes(...args) : codes;
    const fails = possible.includes(plan?.code) && plan.skip-- <= 0 && plan.hits.length < plan.most;
    if (!fails) return original.apply(this, args);
    const caller = new Error().stack
      .split('\n')
      .slice(2, 5)
      .join(' <')
      .replace(/ +at | \(.*?\)/g, ' ');
    plan.hits.push(`${name}(${typeof args[0] === 'string' ? args[0] : ''}) in${caller}`);
    return fail(plan.code);
  };
}

function throwing(code) {
  throw Object.assign(new Error(`${code}: injected`), { code, errno: -errno[code], syscall: 'fs' });
}

function wrapAll(target, source, table, fail) {
  for (const [name, codes] of Object.entries(table)) {
    const value = wrap(name, source[name], codes, fail);
    Object.defineProperty(target, name, { value, writable: true, configurable: true });
  }
}

wrapAll(fs, fs, FS, throwing);
wrapAll(fs, fs, { existsSync: [M] }, () => false);
wrapAll(fs.realpathSync, fs.realpathSync, { native: [M] }, throwing);

const dlopen = wrap('dlopen', process.dlopen, [D, M], (code) => {
  throw new Error(`cannot open shared object file: ${WORDS[code]}`);
});
process.dlopen = (holder, path) => {
  dlopen.call(process, holder, path);
  const real = holder.exports;
  const returning = (code) => -errno[code];
  holder.exports = Object.create(real);
  wrapAll(holder.exports, real, ADDON, returning);
  for (const [name, table] of Object.entries(METHODS)) {
    const Faulty = class extends real[name] {};
    wrapAll(Faulty.prototype, real[name].prototype, table, returning);
    holder.exports[name] = Faulty;
  }
};

/**
 * Of the calls that can fail with `code`, lets `skip` pass and fails the next `most`. Returns what
 * ends that, and lists the calls that failed.
 */
function inject(code, skip, most) {
  const hits = [];
  plan = { code, skip, most, hits };
  return () => ((plan = undefined), hits);
}

module.exports = { inject };
