// Runs on `npm pack`. Fills prebuilds/ for the CPUs in XEN_ARGO_ARCHS, or else for this one.
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');

const root = path.join(__dirname, '..');
const TRIPLES = { x64: 'x86_64-linux-gnu', arm64: 'aarch64-linux-gnu' };
/** What Node 20's own binaries need, so that ours load wherever they run. */
const OLDEST = { GLIBC: '2.28', GLIBCXX: '3.4.25' };

function build(arch) {
  if (!TRIPLES[arch]) throw new Error(`There is no prebuild for ${arch}.`);
  const prefix = arch === process.arch ? '' : `${TRIPLES[arch]}-`;
  // In a copy, since prebuildify would take the checkout's own build away.
  const cwd = fs.mkdtempSync(path.join(os.tmpdir(), 'xen-argo-prebuild-'));
  try {
    for (const name of ['binding.gyp', 'package.json', 'native']) {
      fs.cpSync(path.join(root, name), path.join(cwd, name), { recursive: true });
    }
    fs.symlinkSync(path.join(root, 'node_modules'), path.join(cwd, 'node_modules'));
    const options = ['--napi', '--tag-libc', '--arch', arch, '--target', process.versions.node];
    const strip = ['--strip', '--strip-bin', `${prefix}strip`];
    const env = {
      ...process.env,
      JOBS: 'max',
      ...(prefix && { CC: `${prefix}gcc`, CXX: `${prefix}g++` }),
    };
    // stdout belongs to npm, which prints the tarball's name there.
    execFileSync(process.execPath, [require.resolve('prebuildify/bin.js'), ...options, ...strip], {
      cwd,
      env,
      stdio: ['ignore', 2, 2],
    });
    fs.cpSync(path.join(cwd, 'prebuilds'), path.join(root, 'prebuilds'), { recursive: true });
  } finally {
    fs.rmSync(cwd, { recursive: true });
  }
}

function tooNewSymbols(arch) {
  const folder = path.join(root, 'prebuilds', `linux-${arch}`);
  const files = fs.readdirSync(folder).map((name) => path.join(folder, name));
  const versions = execFileSync('readelf', ['--version-info', ...files], { encoding: 'utf8' });
  const isNewer = ([, library, version]) =>
    version.localeCompare(OLDEST[library], 'en', { numeric: true }) > 0;
  return [
    ...new Set(
      [...versions.matchAll(/(GLIBC|GLIBCXX)_([\d.]+)/g)].filter(isNewer).map(([name]) => name),
    ),
  ];
}

const released = process.env.XEN_ARGO_ARCHS?.split(' ');
fs.rmSync(path.join(root, 'prebuilds'), { recursive: true, force: true });
for (const arch of released ??
  (process.platform === 'linux' && TRIPLES[process.arch] ? [process.arch] : [])) {
  build(arch);
  const needs = tooNewSymbols(arch);
  if (needs.length === 0) continue;
  console.error(`The ${arch} addon needs ${needs.join(', ')}. Build a release on an older system.`);
  if (released) process.exitCode = 1;
}
