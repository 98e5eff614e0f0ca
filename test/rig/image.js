// Packs the initramfs of dom0 and of its guests.
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const { IN_RIG, released, RELEASES } = require('../support/released');
const { compileProgram, copyStripped, findAddon } = require('./compile');
const { addDeviceModel, addSystemd } = require('./extras');
const { PROJECT, Tree } = require('./tree');

const PROJECT_FILES = [
  'package.json',
  'README.md',
  'dist',
  'build/internals.js',
  'test',
  'examples',
  'bench',
];
const ADDON = 'build/Release/xen_argo.node';
const PACKAGES = ['mocha', 'commander', 'node-gyp-build', 'ws', 'ssh2'];
const MODULES = [
  'xen-privcmd',
  'xen-evtchn',
  'xen-gntalloc',
  'xen-gntdev',
  'xenfs',
  'zsmalloc',
  'zram',
  'lzo-rle',
];
const TOOLS = [
  'xl',
  'xenstored',
  'oxenstored',
  'xenconsoled',
  'xen-init-dom0',
  'libxl-save-helper',
];
const XENSTORE_TOOLS = ['read', 'write', 'ls', 'rm', 'chmod'].map(
  (verb) => `/usr/bin/xenstore-${verb}`,
);
/** Our own C programs. */
const PROGRAMS = [
  'test/xen/driver-peer.c',
  'test/xen/http-get.c',
  'test/xen/page-hog.c',
  'test/xen/soft-reset.c',
  'bench/driver-bench.c',
];

/** Unpacked here, a kernel boots several seconds sooner than if Xen's tools do it under emulation. */
function unpackKernel({ kernel, arch }, target) {
  if (arch === 'arm64') return fs.copyFileSync(kernel, target);
  const image = fs.readFileSync(kernel);
  const start = (image[0x1f1] + 1) * 512 + image.readUInt32LE(0x248);
  const input = image.subarray(start, start + image.readUInt32LE(0x24c) - 4);
  const program = { 0xfd: 'xz', 0x28: 'zstd', 0x1f: 'gzip' }[input[0]];
  fs.writeFileSync(target, execFileSync(program, ['-dc'], { input, maxBuffer: 1 << 30 }));
}

function addModules(tree, { modules, driver }) {
  const known = fs.readFileSync(path.join(modules, 'modules.order'), 'utf8').split('\n');
  for (const name of MODULES) {
    const entry = known.find((each) => each.endsWith(`/${name}.ko`));
    if (!entry) continue;
    const file = path.join(modules, entry);
    const bytes = fs.existsSync(file)
      ? fs.readFileSync(file)
      : execFileSync('xz', ['-dc', `${file}.xz`]);
    fs.writeFileSync(tree.at(`modules/${name}.ko`), bytes);
  }
  if (driver.file) tree.copy(driver.file, 'modules/xen-argo.ko');
}

function addInit(tree, script) {
  tree.copy(path.join(__dirname, script), 'init');
  fs.chmodSync(tree.at('init'), 0o755);
}

/** All that a tiny guest has. */
function addBase(tree, inputs) {
  tree.copy(inputs.busybox, 'bin/busybox');
  tree.link('../../bin/busybox', 'usr/bin/env');
  tree.copy(path.join(__dirname, 'common.sh'), 'project/test/rig/common.sh');
  addModules(tree, inputs);
  for (const source of PROGRAMS) {
    const program = tree.at(`usr/bin/${path.basename(source, '.c')}`);
    compileProgram(inputs.arch, source, program);
    tree.copyLibraries(inputs.root, program);
  }
  addInit(tree, 'tiny-init.sh');
}

function addProject(tree, { arch, root, node }) {
  copyStripped(arch, node, tree.at('usr/bin/node'));
  tree.copyLibraries(root, node);
  for (const name of PROJECT_FILES) tree.copy(path.join(PROJECT, name), `project/${name}`);
  tree.copy(findAddon(arch), `project/${ADDON}`);
  for (const name of PACKAGES) tree.copyPackage(name);
  tree.link('../../project/dist/cli/main.js', 'usr/bin/xen-argo');
  addInit(tree, 'guest-init.sh');
}

function addRelease(tree, commit) {
  const { folder } = released(commit);
  if (!folder) return;
  for (const name of ['package.json', 'dist', 'examples', ADDON]) {
    tree.copy(path.join(folder, name), `${IN_RIG}/${commit}/${name}`);
  }
  tree.link('../../project/node_modules', `${IN_RIG}/${commit}/node_modules`);
}

function addToolstack(tree, { root, tools }) {
  for (const tool of TOOLS) {
    const name = path.join('/', path.relative(root, tools), tool);
    tree.copyProgram(root, name);
    tree.link(name, `opt/xen/bin/${tool}`);
  }
  for (const name of XENSTORE_TOOLS) tree.copyProgram(root, name);
}

/** Returns dom0's kernel, and a function that writes its initramfs for a command. */
function buildImage(folder, inputs) {
  const layer = (name, below) => new Tree(path.join(folder, name), inputs.arch, below);
  const base = layer('base');
  addBase(base, inputs);
  const project = layer('project', base);
  addProject(project, inputs);
  if (inputs.arch === process.arch) for (const commit of RELEASES) addRelease(project, commit);

  const dom0 = layer('dom0', project);
  base.pack(dom0.at('guest/tiny'));
  for (const tree of [base, project]) tree.pack(dom0.at('guest/initramfs'));
  if (inputs.systemd.root) {
    const systemd = layer('systemd', project);
    addSystemd(systemd, inputs.systemd.root);
    addInit(systemd, 'systemd-init.sh');
    systemd.pack(dom0.at('guest/systemd'));
  }
  unpackKernel(inputs, dom0.at('guest/vmlinux'));
  addToolstack(dom0, inputs);
  addInit(dom0, 'dom0-init.sh');

  return {
    kernel: dom0.at('guest/vmlinux'),
    writeInitramfs(file, { command, hvm }) {
      const own = new Tree(`${file}.d`, inputs.arch, dom0);
      fs.writeFileSync(own.at('command'), command);
      if (hvm) addDeviceModel(own, inputs);
      fs.copyFileSync(dom0.at('guest/initramfs'), file);
      for (const tree of [dom0, own]) tree.pack(file);
    },
  };
}

module.exports = { buildImage };
