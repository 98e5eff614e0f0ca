// Makes the JavaScript in dist/. Finding and reading modules one by one would take most of the time
// that importing the library does. So it becomes one file, and each backend one more, which only a
// process that uses it parses.
const fs = require('node:fs');
const path = require('node:path');

const { build } = require('esbuild');

const { precompile } = require('./precompile');

const root = path.join(__dirname, '..');
const dist = (name) => path.join(root, 'dist', name);
const source = (name) => path.join(root, 'lib', `${name}.ts`);

const PARTS = {
  xen: 'backends/xen',
  software: 'backends/software',
  driver: 'transports/device',
  'daemon-client': 'transports/daemon',
  daemon: 'daemon',
  inspect: 'inspect/tools',
};
const COMMON = { bundle: true, platform: 'node', target: 'node20.19', packages: 'external' };
// Node's globals are getters, which V8 calls at each use even in optimised code.
const GLOBALS = { js: '"use strict";\nconst { Buffer, process } = globalThis;' };

async function bundle(outfile, options) {
  const { outputFiles } = await build({ ...COMMON, outfile, write: false, ...options });
  // One character beyond ASCII makes V8 hold, and scan, the whole file at two bytes for each.
  const escape = (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  fs.mkdirSync(path.dirname(outfile), { recursive: true });
  fs.writeFileSync(outfile, outputFiles[0].text.replace(/[\x80-\uffff]/g, escape));
}

const bundleEntry = (name, options) =>
  bundle(dist(`${name}.js`), { entryPoints: [source(name)], ...options });

/**
 * A part's file exports a function, to which the main file hands what they share. If the part required
 * that itself, it would get a second copy after a test runner has emptied the cache of modules.
 */
function partsApart(sharedSource) {
  const virtual = (contents) => ({ contents, resolveDir: path.join(root, 'lib') });
  return {
    name: 'parts apart',
    setup({ onResolve, onLoad }) {
      onResolve({ filter: /^\./ }, ({ path: given, resolveDir, namespace }) => {
        if (namespace === 'part') return { path: given, external: true };
        const isMeant = (part) =>
          path.join(root, 'lib', PARTS[part]) === path.join(resolveDir, given);
        const part = Object.keys(PARTS).find(isMeant);
        return part && { path: part, namespace: 'part' };
      });
      onResolve({ filter: /^shared$/ }, () => ({ path: 'shared', namespace: 'shared' }));
      onLoad({ filter: /./, namespace: 'shared' }, () => virtual(sharedSource));
      onLoad({ filter: /./, namespace: 'part' }, ({ path: part }) =>
        virtual(
          `import { shared } from 'shared';
          require('./precompiled.js').preload('${part}');
          module.exports = require('./${part}.js')(shared);`,
        ),
      );
    },
  };
}

/** The names that each module of the main file exports, by its path. */
async function mainModules() {
  const analysis = { ...COMMON, write: false, metafile: true, absWorkingDir: root, outdir: 'dist' };
  const plugins = [partsApart('export let shared')];
  const main = await build({ ...analysis, entryPoints: [source('bundle')], plugins });
  const entryPoints = Object.keys(main.metafile.inputs).filter((file) => file.endsWith('.ts'));
  const each = await build({ ...analysis, entryPoints, format: 'esm', plugins });
  const outputs = Object.values(each.metafile.outputs);
  return new Map(outputs.map(({ entryPoint, exports }) => [path.join(root, entryPoint), exports]));
}

const sharedName = (file, name) => `${path.relative(path.join(root, 'lib'), file)} ${name}`;

/** Has a part take from the main file what is there, so that each class and state exists once. */
function borrowing(modules) {
  const take = (file) => (name) =>
    `export const ${name} = /* @__PURE__ */ borrow('${sharedName(file, name)}');`;
  return {
    name: 'borrowing',
    setup({ onLoad }) {
      onLoad({ filter: /\.ts$/ }, ({ path: file }) =>
        modules.has(file) ? { contents: modules.get(file).map(take(file)).join('\n') } : undefined,
      );
    },
  };
}

async function bundleLibrary() {
  const modules = await mainModules();
  const head =
    'module.exports = (function (shared) {\nconst module = {}, borrow = (name) => shared[name];';
  const borrowed = new Set();
  for (const [part, folder] of Object.entries(PARTS)) {
    await bundle(dist(`${part}.js`), {
      entryPoints: [source(`${folder}/index`)],
      banner: { js: `${GLOBALS.js}\n${head}` },
      footer: { js: 'return module.exports;\n});' },
      plugins: [borrowing(modules)],
    });
    const text = fs.readFileSync(dist(`${part}.js`), 'utf8');
    for (const [, name] of text.matchAll(/borrow\("(.+?)"\)/g)) borrowed.add(name);
  }
  const names = [...borrowed];
  const contents = [
    ...names.map((name, i) => {
      const [file, exported] = name.split(' ');
      return `import { ${exported} as shared${i} } from './${file}';`;
    }),
    `export const shared = { ${names.map((name, i) => `'${name}': shared${i}`).join(', ')} };`,
  ].join('\n');
  await bundle(dist('bundle.js'), {
    entryPoints: [source('bundle')],
    banner: GLOBALS,
    plugins: [partsApart(contents)],
  });
}

/** Each name is spelled out, because that is how `import` finds it in a CommonJS file. */
function writeEntry(file, part) {
  const from = file.includes('/') ? '..' : '.';
  const names = Object.keys(require(dist('bundle.js'))[part]);
  const lines = names.map((name) => `exports.${name} = ${part}.${name};`);
  const head = [
    "'use strict';",
    `require('${from}/precompiled.js').preload('bundle');`,
    `const { ${part} } = require('${from}/bundle.js');`,
  ];
  fs.mkdirSync(path.dirname(dist(file)), { recursive: true });
  fs.writeFileSync(dist(file), `${[...head, ...lines].join('\n')}\n`);
}

/** The programs that run inside its domains lie beside it, each whole in one file. */
async function bundleLab() {
  await bundleEntry('lab/index', { external: ['../testing'] });
  for (const name of ['agent', 'collect', 'dom0']) {
    await bundle(dist(`lab/${name}.js`), { entryPoints: [source(`lab/inside/${name}`)] });
  }
  fs.cpSync(path.join(root, 'lib/lab/assets'), dist('lab'), { recursive: true });
}

async function main() {
  await bundleEntry('precompiled');
  await bundleLibrary();
  writeEntry('index.js', 'index');
  writeEntry('abi/index.js', 'abi');
  writeEntry('testing.js', 'testing');
  await bundleEntry('cli/main', { external: ['./program'] });
  await bundleEntry('cli/program', { external: ['..', '../bundle', '../lab'] });
  await bundleEntry('register/index', { external: ['../bundle'] });
  await bundleLab();
  precompile();
  fs.chmodSync(dist('cli/main.js'), 0o755);
  await bundle(path.join(root, 'build/internals.js'), {
    entryPoints: [path.join(root, 'test/support/internals.mjs')],
  });
}

main().catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
