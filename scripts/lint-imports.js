// Two ESLint rules for lib/. Unlike the usual plugins they count imports of types too, and they need
// no second parse of each file.
const fs = require('node:fs');
const path = require('node:path');

const LIB = path.join(__dirname, '..', 'lib');
const RELATIVE = /(?:from |import |require\(|import\()'(\.[^']*)'/g;

/** A module's name is its path in lib/, without `.ts`. */
const nameOf = (file) => path.relative(LIB, file).replace(/\.ts$/, '').replaceAll(path.sep, '/');
const fileOf = (name) => path.join(LIB, `${name}.ts`);
/** `folder/*` is the files of that folder alone, and `*` those of lib/ itself. */
const isWithin = (name, part) =>
  name.startsWith(`${part}/`) || path.posix.join(path.posix.dirname(name), '*') === part;

function importsIn(name, text) {
  return [...text.matchAll(RELATIVE)].map(({ 1: source, index }) => {
    const target = path.posix.join(path.posix.dirname(name), source);
    const isFile = fs.existsSync(fileOf(target));
    // Objects of one folder may know each other by type, which spares an interface for each pair.
    const statement = text.slice(text.lastIndexOf('import ', index), index);
    const isSiblingType = /^\.\/[^/]+$/.test(source) && /^import type [^;]*$/.test(statement);
    return { index, isSiblingType, target: isFile ? target : path.posix.join(target, 'index') };
  });
}

const graph = new Map();

function targetsOf(name) {
  const stamp = fs.statSync(fileOf(name), { throwIfNoEntry: false })?.mtimeMs;
  if (!stamp) return [];
  if (graph.get(name)?.stamp !== stamp) {
    const imports = importsIn(name, fs.readFileSync(fileOf(name), 'utf8'));
    const targets = imports.filter((each) => !each.isSiblingType).map(({ target }) => target);
    graph.set(name, { stamp, targets });
  }
  return graph.get(name).targets;
}

function route(from, to, seen = new Set()) {
  if (from === to) return [to];
  if (seen.has(from)) return undefined;
  seen.add(from);
  for (const next of targetsOf(from)) {
    const rest = route(next, to, seen);
    if (rest) return [from, ...rest];
  }
  return undefined;
}

/** `complain(name, target, option)` gives a message, or nothing. */
const ruleOf = (complain) => ({
  meta: { schema: false },
  create: ({ filename, options, report, sourceCode }) => ({
    Program() {
      const name = nameOf(filename);
      for (const { index, target } of importsIn(name, sourceCode.text)) {
        const message = complain(name, target, options[0]);
        if (message) report({ loc: sourceCode.getLocFromIndex(index), message });
      }
    },
  }),
});

module.exports = {
  rules: {
    'no-cycle': ruleOf((name, target) => {
      const cycle = targetsOf(name).includes(target) && route(target, name);
      return cycle && `These import each other: ${[name, ...cycle].join(' > ')}`;
    }),

    /** The option gives each layer what it may import besides itself. The narrowest layer counts. */
    layers: ruleOf((name, target, allowed) => {
      const layers = Object.keys(allowed).filter((layer) => isWithin(name, layer));
      const [layer] = layers.sort((a, b) => b.length - a.length);
      if (!layer) return `${name} is in no layer`;
      const isAllowed = [layer, ...allowed[layer]].some((part) => isWithin(target, part));
      return !isAllowed && `${layer} may not import ${target}: see docs/internals/architecture.md`;
    }),
  },
};
