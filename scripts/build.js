// Makes the JavaScript in dist/. Finding and reading modules one by one would take most of the time
// that importing the library does, so it becomes one file. What the source loads with require() runs
// only when it is first used. It is in that file too, so a process goes on if an upgrade removes dist/.
const fs = require('node:fs');
const path = require('node:path');

const { build } = require('esbuild');

const root = path.join(__dirname, '..');
const dist = (name) => path.join(root, 'dist', name);
const source = (name) => path.join(root, 'lib', `${name}.ts`);

const COMMON = {
  bundle: true,
  platform: 'node',
  target: 'node20.19',
  packages: 'external',
  define: { PACKAGE_FOLDER: '".."' },
};
// Node's globals are getters, which V8 calls at each use even in optimised code.
const GLOBALS = { js: '"use strict";\nconst { Buffer, process } = globalThis;' };
/** V8 scans even what never runs, so the daemon is only in the command, which has its own copy of the rest. */
const LIBRARY = ['abi', 'addon', 'index', 'preload', 'scheduler', 'testing'];

/** The modules that run as soon as the file does. */
function importedModules({ inputs, outputs }) {
  const names = new Set([Object.values(outputs)[0].entryPoint]);
  for (const name of names) {
    for (const each of inputs[name].imports)
      if (each.kind === 'import-statement' && !each.external) names.add(each.path);
  }
  return names;
}

/**
 * esbuild wraps each module that a lazy part uses in a function, which V8 would scan as it loads the
 * file and again as it calls it. One in parentheses it compiles in the first pass.
 */
function compilingAtOnce(names, text) {
  return text.replace(
    /__esm\(\{\n {2}"(.*)"\(\) (\{\n[^]*?\n {2}\})\n\}\);/g,
    (whole, name, body) =>
      names.has(name) ? `__esm({\n  "${name}": (function () ${body})\n});` : whole,
  );
}

async function bundle(outfile, options) {
  const settings = { ...COMMON, absWorkingDir: root, write: false, metafile: true };
  const { outputFiles, metafile } = await build({ ...settings, outfile, ...options });
  const text = compilingAtOnce(importedModules(metafile), outputFiles[0].text);
  // One character beyond ASCII makes V8 hold, and scan, the whole file at two bytes for each.
  const escape = (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  fs.mkdirSync(path.dirname(outfile), { recursive: true });
  fs.writeFileSync(outfile, text.replace(/[\x80-\uffff]/g, escape));
}

/** Leaves out these modules of lib/, which the file requires from beside it. */
const leavingOut = (from, names) => ({
  name: 'leaving out',
  setup({ onResolve }) {
    onResolve({ filter: /^\./ }, ({ path: given, resolveDir }) => {
      const name = path.relative(path.join(root, 'lib'), path.join(resolveDir, given));
      const beside = path.relative(path.dirname(from), name);
      const relative = beside.startsWith('.') ? beside : `./${beside}`;
      return names.includes(name) ? { path: relative, external: true } : undefined;
    });
  },
});

const bundleEntry = (name, { without = [], ...options } = {}) =>
  bundle(dist(`${name}.js`), {
    entryPoints: [source(name)],
    plugins: [leavingOut(name, without)],
    ...options,
  });

/** Each name is spelled out, because that is how `import` finds it in a CommonJS file. */
function writeEntry(file, part) {
  const from = file.includes('/') ? '..' : '.';
  const names = Object.keys(require(dist('bundle.js'))[part]);
  const lines = names.map((name) => `exports.${name} = ${part}.${name};`);
  const head = ["'use strict';", `const { ${part} } = require('${from}/bundle.js');`];
  fs.mkdirSync(path.dirname(dist(file)), { recursive: true });
  fs.writeFileSync(dist(file), `${[...head, ...lines].join('\n')}\n`);
}

/** The programs that run inside its domains lie beside it, each whole in one file. */
async function bundleLab() {
  await bundleEntry('lab/index', { without: ['testing'] });
  for (const name of ['agent', 'collect', 'dom0']) {
    await bundle(dist(`lab/${name}.js`), { entryPoints: [source(`lab/inside/${name}`)] });
  }
  fs.cpSync(path.join(root, 'lib/lab/assets'), dist('lab'), { recursive: true });
}

async function main() {
  const stdin = { contents: `export { ${LIBRARY} } from './lib/bundle';`, resolveDir: root };
  await bundle(dist('bundle.js'), { stdin, banner: GLOBALS });
  writeEntry('index.js', 'index');
  writeEntry('abi/index.js', 'abi');
  writeEntry('testing.js', 'testing');
  await bundleEntry('cli/main', { without: ['cli/program'] });
  await bundleEntry('cli/program', {
    without: ['lab'],
    banner: GLOBALS,
    define: { PACKAGE_FOLDER: '"../.."' },
  });
  await bundleEntry('register/index', { without: ['bundle'] });
  await bundleLab();
  fs.chmodSync(dist('cli/main.js'), 0o755);
  await bundle(path.join(root, 'build/internals.js'), {
    entryPoints: [path.join(root, 'test/support/internals.mjs')],
  });
}

main().catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
