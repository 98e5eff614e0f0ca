// Packs the initramfs of dom0 and of its guests, from this machine's own files.
const { execFileSync, execSync, spawnSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const PROJECT = path.join(__dirname, '..', '..');
const PROJECT_FILES = ['package.json', 'dist', 'build/internals.js', 'test', 'examples', 'bench'];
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
const TOOLS = ['xl', 'xenstored', 'xenconsoled', 'xen-init-dom0'];
/** Our own C programs. */
const PROGRAMS = [
  'test/xen/driver-peer.c',
  'test/xen/page-hog.c',
  'bench/driver-bench.c',
  'bench/sendv-loop.c',
];
/** Options for the kernel, which turn off what only costs time here. */
const HASTE = 'mitigations=off init_on_alloc=0 cryptomgr.notests';

class Tree {
  constructor(root) {
    this.root = root;
    fs.mkdirSync(root, { mode: 0o755 });
  }

  at(name) {
    const target = path.join(this.root, name);
    fs.mkdirSync(path.dirname(target), { recursive: true });
    return target;
  }

  copy(source, name = source, filter = undefined) {
    fs.cpSync(source, this.at(name), { recursive: true, dereference: true, filter });
  }

  copyProgram(source, name = source) {
    this.copy(source, name);
    const libraries = spawnSync('ldd', [source], { encoding: 'utf8' }).stdout.match(
      /\/\S+(?= \()/g,
    );
    for (const library of libraries ?? []) this.copy(library);
  }

  /** A package with those it depends on, where Node will look for them. */
  copyPackage(name, from = PROJECT) {
    let home = from;
    while (!fs.existsSync(path.join(home, 'node_modules', name))) home = path.dirname(home);
    const folder = path.join(home, 'node_modules', name);
    const target = path.join('project', path.relative(PROJECT, folder));
    if (fs.existsSync(path.join(this.root, target))) return;
    const unneeded = /\.(map|md|ts|mts|cts|o|node)$|\/node_modules$/;
    this.copy(folder, target, (file) => !unneeded.test(file));
    const { dependencies = {} } = JSON.parse(fs.readFileSync(path.join(folder, 'package.json')));
    for (const dependency of Object.keys(dependencies)) this.copyPackage(dependency, folder);
  }

  pack(archive) {
    const output = fs.openSync(archive, 'a');
    const stdio = ['ignore', output, 'inherit'];
    execSync('find . | cpio --quiet -o -H newc -R 0:0', { cwd: this.root, stdio });
    fs.closeSync(output);
  }
}

/** Unpacked here, a kernel boots several seconds sooner than if Xen's tools do it under emulation. */
function unpackKernel(bzImage, target) {
  const image = fs.readFileSync(bzImage);
  const start = (image[0x1f1] + 1) * 512 + image.readUInt32LE(0x248);
  const input = image.subarray(start, start + image.readUInt32LE(0x24c) - 4);
  const program = { 0xfd: 'xz', 0x28: 'zstd', 0x1f: 'gzip' }[input[0]];
  fs.writeFileSync(target, execFileSync(program, ['-dc'], { input, maxBuffer: 1 << 30 }));
}

function addCommon(tree, { busybox, release, driver }) {
  tree.copyProgram(busybox, 'bin/busybox');
  tree.copyProgram(process.execPath, 'usr/bin/node');
  for (const name of PROJECT_FILES) tree.copy(path.join(PROJECT, name), `project/${name}`);
  tree.copy(require('node-gyp-build').path(PROJECT), 'project/build/Release/xen_argo.node');
  for (const name of PACKAGES) tree.copyPackage(name);

  fs.symlinkSync('../../project/dist/cli/main.js', tree.at('usr/bin/xen-argo'));
  fs.symlinkSync('../../bin/busybox', tree.at('usr/bin/env'));

  const known = fs.readFileSync(`/lib/modules/${release}/modules.order`, 'utf8').split('\n');
  for (const name of MODULES) {
    const file = known.find((each) => each.endsWith(`/${name}.ko`));
    if (file) tree.copy(`/lib/modules/${release}/${file}`, `modules/${name}.ko`);
  }
  if (driver.file) tree.copy(driver.file, 'modules/xen-argo.ko');
  for (const source of PROGRAMS) {
    const program = tree.at(`usr/bin/${path.basename(source, '.c')}`);
    execFileSync('cc', [
      '-O2',
      '-Wall',
      '-Wextra',
      '-Werror',
      '-o',
      program,
      path.join(PROJECT, source),
    ]);
  }
}

function addInit(tree, script) {
  tree.copy(path.join(__dirname, script), 'init');
  fs.chmodSync(tree.at('init'), 0o755);
}

/** Returns dom0's kernel, and a function that gives its initramfs for a command. */
function buildImage(folder, inputs) {
  const common = new Tree(path.join(folder, 'common'));
  addCommon(common, inputs);
  addInit(common, 'guest-init.sh');

  // Linux unpacks one archive after another, so dom0's is the guests' with more on top.
  const dom0 = new Tree(path.join(folder, 'dom0'));
  common.pack(dom0.at('guest/initramfs'));
  unpackKernel(inputs.kernel, dom0.at('guest/vmlinux'));
  for (const tool of TOOLS) {
    dom0.copyProgram(path.join(inputs.tools, tool));
    fs.symlinkSync(path.join(inputs.tools, tool), dom0.at(`opt/xen/bin/${tool}`));
  }
  dom0.copyProgram('/usr/bin/xenstore-read');
  addInit(dom0, 'dom0-init.sh');

  const initramfs = path.join(folder, 'initramfs');
  return {
    kernel: dom0.at('guest/vmlinux'),
    initramfs(command) {
      fs.writeFileSync(dom0.at('command'), command);
      fs.copyFileSync(dom0.at('guest/initramfs'), initramfs);
      dom0.pack(initramfs);
      return initramfs;
    },
  };
}

module.exports = { buildImage, HASTE };
