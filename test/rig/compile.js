// The project's native code, for the architecture that the rig boots.
const { execFileSync } = require('node:child_process');
const { createHash } = require('node:crypto');
const fs = require('node:fs');
const path = require('node:path');

const PROJECT = path.join(__dirname, '..', '..');
const TRIPLES = { x64: 'x86_64-linux-gnu', arm64: 'aarch64-linux-gnu' };
const ADDON_SOURCES = ['binding.gyp', 'package.json', 'native', 'scripts/prebuild.js'];

/** Returns the program, which is kept until its source, or the header that they share, changes. */
function compileProgram(arch, name) {
  const source = path.join(PROJECT, name);
  const program = path.join(PROJECT, 'build', `programs-${arch}`, path.basename(name, '.c'));
  const changed = (file) => fs.statSync(file, { throwIfNoEntry: false })?.mtimeMs ?? 0;
  const header = path.join(PROJECT, 'test/xen/driver.h');
  if (changed(program) > Math.max(changed(source), changed(header))) return program;
  fs.mkdirSync(path.dirname(program), { recursive: true });
  const gcc = arch === process.arch ? 'gcc' : `${TRIPLES[arch]}-gcc`;
  execFileSync(gcc, ['-O2', '-Wall', '-Wextra', '-Werror', '-o', program, source]);
  return program;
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

module.exports = { compileProgram, findAddon, PROJECT };
