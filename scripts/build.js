// Makes the JavaScript in dist/. The library becomes one file, since finding and reading its modules
// one by one would take most of the time that importing it does.
const fs = require('node:fs');
const path = require('node:path');

const { buildSync } = require('esbuild');

const root = path.join(__dirname, '..');
const dist = (name) => path.join(root, 'dist', name);

function bundle(entry, options) {
  buildSync({
    entryPoints: [path.join(root, 'lib', `${entry}.ts`)],
    outfile: dist(`${entry}.js`),
    bundle: true,
    platform: 'node',
    target: 'node20.19',
    packages: 'external',
    ...options,
  });
}

/** Each name is spelled out, because that is how `import` finds it in a CommonJS file. */
function writeEntry(file, part) {
  const from = file.includes('/') ? '..' : '.';
  const names = Object.keys(require(dist('bundle.js'))[part]);
  const lines = names.map((name) => `exports.${name} = ${part}.${name};`);
  const head = ["'use strict';", `const { ${part} } = require('${from}/bundle.js');`];
  fs.mkdirSync(path.dirname(dist(file)), { recursive: true });
  fs.writeFileSync(dist(file), `${[...head, ...lines].join('\n')}\n`);
}

// Node's globals are getters, which V8 calls at each use even in optimised code.
bundle('bundle', { banner: { js: '"use strict";\nconst { Buffer, process } = globalThis;' } });
writeEntry('index.js', 'index');
writeEntry('abi/index.js', 'abi');
writeEntry('testing.js', 'testing');
bundle('cli/main', { external: ['./program'] });
bundle('cli/program', { external: ['..', '../bundle'] });
bundle('register/index', { external: ['../bundle'] });
fs.chmodSync(dist('cli/main.js'), 0o755);
bundle('', {
  entryPoints: [path.join(root, 'test/support/internals.mjs')],
  outfile: path.join(root, 'build/internals.js'),
});
