// The project's native code, for the architecture that the rig boots.
const { execFileSync } = require('node:child_process');
const { createHash } = require('node:crypto');
const fs = require('node:fs');
const path = require('node:path');

const { PROJECT, TRIPLES } = require('./tree');

const ADDON_SOURCES = ['binding.gyp', 'package.json', 'native', 'scripts/prebuild.js'];

function tool(arch, name) {
  return arch === process.arch ? name : `${TRIPLES[arch]}-${name}`;
}

function compileProgram(arch, source, target, ...libraries) {
  const flags = ['-O2', '-Wall', '-Wextra', '-Werror'];
  execFileSync(tool(arch, 'gcc'), [
    ...flags,
    '-o',
    target,
    path.join(PROJECT, source),
    ...libraries,
  ]);
}

function copyStripped(arch, source, target) {
  execFileSync(tool(arch, 'strip'), ['-o', target, source]);
}

function addonVersion() {
  const hash = createHash('md5');
  const native = fs.readdirSync(path.join(PROJECT, 'native')).map((name) => `native/${name}`);
  for (const name of ['binding.gyp', ...native]) {
    hash.update(fs.readFileSync(path.join(PROJECT, name)));
  }
  return hash.digest('hex');
}

/** Another architecture's is made as for a release, and kept until its source changes. */
function findAddon(arch) {
  if (arch === process.arch) return require('node-gyp-build').path(PROJECT);
  const copy = path.join(PROJECT, 'build', `rig-${arch}`);
  const addon = path.join(copy, `${addonVersion()}.node`);
  if (fs.existsSync(addon)) return addon;

  fs.rmSync(copy, { recursive: true, force: true });
  for (const name of ADDON_SOURCES) {
    fs.cpSync(path.join(PROJECT, name), path.join(copy, name), { recursive: true });
  }
  fs.symlinkSync(path.join(PROJECT, 'node_modules'), path.join(copy, 'node_modules'));
  const env = { ...process.env, XEN_ARGO_ARCHS: arch };
  // Node's own headers, where it was installed with them, spare a download.
  const prefix = path.resolve(process.execPath, '..', '..');
  if (fs.existsSync(path.join(prefix, 'include/node'))) env.npm_config_nodedir ??= prefix;
  execFileSync(process.execPath, ['scripts/prebuild.js'], { cwd: copy, env, stdio: 'pipe' });
  const made = path.join(copy, 'prebuilds', `linux-${arch}`);
  fs.renameSync(path.join(made, fs.readdirSync(made)[0]), addon);
  return addon;
}

module.exports = { compileProgram, copyStripped, findAddon };
