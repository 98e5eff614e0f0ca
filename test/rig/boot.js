// Runs a command in the lab, with what the project's own tests and benchmarks need there.
const fs = require('node:fs');
const path = require('node:path');
const { PassThrough } = require('node:stream');

const { runLab } = require('xen-argo/lab');

const { compileProgram, findAddon, PROJECT } = require('./compile');
const { readEvents } = require('./lines');

const FOLDERS = ['dist', 'test', 'examples', 'bench', 'systemd', 'ssh'];
const PAGES = ['README.md', 'docs', 'docs/deploy.md'];
const FILES = ['package.json', ...PAGES, 'build', 'build/internals.js', 'node_modules'];
const ADDON = 'build/Release/xen_argo.node';
const PACKAGES = [
  'mocha',
  'ws',
  'ssh2',
  ...Object.keys(require('../../package.json').dependencies),
];
/** Our own C programs. */
const PROGRAMS = [
  'test/xen/driver-peer.c',
  'test/xen/http-get.c',
  'test/xen/page-hog.c',
  'test/xen/soft-reset.c',
  'bench/driver-bench.c',
];
/** Guests boot slowly when several do so at once. */
const BOOT_LIMIT_MS = 600_000;

/** Adds the folders of a package and of those it depends on, where Node will look for them. */
function addPackage(folders, name, from = PROJECT) {
  let home = from;
  while (!fs.existsSync(path.join(home, 'node_modules', name))) {
    if (home === '/') throw new Error(`The rig needs the package ${name}: run "npm ci".`);
    home = path.dirname(home);
  }
  const folder = path.join(home, 'node_modules', name);
  if (folders.has(path.relative(PROJECT, folder))) return;
  folders.add(path.relative(PROJECT, folder));
  const { dependencies = {} } = JSON.parse(fs.readFileSync(path.join(folder, 'package.json')));
  for (const dependency of Object.keys(dependencies)) addPackage(folders, dependency, folder);
}

/** Every domain unpacks its own copy, so the compilers and most packages stay behind. */
function projectFilter(packages) {
  const folders = new Set();
  for (const name of [...PACKAGES, ...packages]) addPackage(folders, name);
  return (file) => {
    if (FILES.includes(file)) return true;
    if (!file.startsWith('node_modules/')) {
      return FOLDERS.includes(file.split('/')[0]) && !/\.d\.ts$|\/node_modules$/.test(file);
    }
    if (/\/node_modules$|(^|\/)node_modules\/@[^/]+$/.test(file)) return true;
    const [home] = /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(file);
    return folders.has(home) && (file === home || !/\.(map|md|ts|mts|cts|o|node)$/.test(file));
  };
}

/** A folder to lay over each domain's root. */
function links() {
  const root = path.join(PROJECT, 'build', 'rig-links');
  const targets = { 'usr/bin/xen-argo': '/project/dist/cli/main.js' };
  for (const [name, target] of Object.entries(targets)) {
    const link = path.join(root, name);
    fs.mkdirSync(path.dirname(link), { recursive: true });
    if (!fs.lstatSync(link, { throwIfNoEntry: false })) fs.symlinkSync(target, link);
  }
  return root;
}

function ownFiles(arch) {
  const files = { [`/project/${ADDON}`]: findAddon(arch) };
  files['/usr'] = path.join(links(), 'usr');
  return files;
}

function lines(onEvent, onText) {
  const stream = new PassThrough();
  readEvents(stream, onEvent, onText);
  return stream;
}

/**
 * Rejects unless the command exits with 0 in time. `boot` is as steps.js makes it. `onConsole` gets
 * each line that Xen and the kernels print, and `onError` each of the command's stderr.
 */
async function bootXen(boot, command, listeners) {
  const { onEvent = () => {}, onText, onError = onText, onStage, onConsole } = listeners;
  const { inputs, hvm, programs = [], packages = [] } = boot;
  const { status, problem } = await runLab({
    ...inputs.lab,
    command,
    xen: boot.xen,
    // The plan says how Xen is to be, also without Argo.
    argo: false,
    xenOptions: boot.options,
    toolstack: false,
    cpus: boot.cpus,
    counted: boot.counted,
    dom0Systemd: boot.dom0Systemd,
    driver: inputs.driver.file,
    systemd: inputs.systemd.root,
    hvm: hvm && inputs.hvm.root,
    modules: ['zsmalloc', 'zram', 'lzo-rle'],
    programs: [...PROGRAMS.map((source) => compileProgram(inputs.arch, source)), ...programs],
    folder: PROJECT,
    folderAt: '/project',
    filter: projectFilter(packages),
    files: { ...ownFiles(inputs.arch), ...boot.files },
    env: { XEN_ARGO_RIG: '1' },
    timeout: boot.limitMs,
    bootTimeout: BOOT_LIMIT_MS,
    stdout: lines(onEvent, onText),
    stderr: lines((event) => onError(JSON.stringify(event)), onError),
    onStage,
    onConsole,
  });
  if (status !== 0)
    throw new Error(`Xen under QEMU: ${problem ?? `the command exited with ${status}`}`);
}

module.exports = { bootXen };
