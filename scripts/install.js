// Runs on `npm install`. Builds the addon, unless one that loads is here or none can exist.
const { spawnSync } = require('node:child_process');
const path = require('node:path');

const root = path.join(__dirname, '..');

function addonLoads() {
  // In another process, since a binary for another C library can crash the one that loads it.
  const script = "require('./dist/bundle.js').addon()";
  const env = { ...process.env, XEN_ARGO_ADDON: '' };
  return spawnSync(process.execPath, ['-e', script], { cwd: root, env }).status === 0;
}

function build() {
  const gyp = process.env.npm_config_node_gyp;
  const [command, ...args] = gyp ? [process.execPath, gyp] : ['node-gyp'];
  return spawnSync(command, [...args, 'rebuild', '-j', 'max'], { cwd: root, stdio: 'inherit' });
}

const isSupported = process.platform === 'linux' && /64|s390x/.test(process.arch);
if (isSupported && !addonLoads() && build().status !== 0) {
  console.error('xen-argo: its addon did not build. Install g++, make and python3, and try again.');
  process.exitCode = 1;
}
