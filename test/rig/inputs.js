// Finds what the rig boots: Debian's packages, installed or unpacked, and the files that the user supplies.
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');

const CACHE = path.join(os.homedir(), '.cache', 'xen-argo');

/**
 * `userland` names what fetch.sh unpacks, and defaults to what is installed here.
 * `xen` is the variable and the default name of the image.
 */
const PLATFORMS = {
  x86: { arch: 'x64', xen: ['XEN_ARGO_IMAGE', 'xen'] },
  debug: { arch: 'x64', xen: ['XEN_ARGO_IMAGE_DEBUG', 'xen-debug'] },
  'pvh-dom0': { arch: 'x64', xen: ['XEN_ARGO_IMAGE_NEWEST', 'xen-newest'], pvhDom0: true },
  'debian-13': { arch: 'x64', xen: ['XEN_ARGO_IMAGE_4_20', 'xen-4.20'], userland: 'debian-13' },
  arm64: { arch: 'arm64', xen: ['XEN_ARGO_IMAGE_ARM64', 'xen-arm64'], userland: 'arm64' },
};

function newest(folder, pattern, debianPackage) {
  const names = fs.existsSync(folder) ? fs.readdirSync(folder) : [];
  const byVersion = (a, b) => a.localeCompare(b, 'en', { numeric: true });
  const name = names
    .filter((each) => pattern.test(each))
    .sort(byVersion)
    .at(-1);
  if (!name)
    throw new Error(`The rig needs Debian's ${debianPackage}: see docs/internals/testing.md.`);
  return path.join(folder, name);
}

/** A file that was asked for by name must exist. The default may be missing. */
function supplied(variable, name) {
  const given = process.env[variable];
  if (given && !fs.existsSync(given)) throw new Error(`${variable}: there is no ${given}.`);
  const file = given || path.join(CACHE, name);
  const missing = `there is no ${file}, and ${variable} is not set`;
  return fs.existsSync(file) ? { file: path.resolve(file) } : { missing };
}

function unpacked(name) {
  if (!name) return { root: '/' };
  const root = path.join(CACHE, name);
  return fs.existsSync(root)
    ? { root }
    : { missing: `"test/rig/fetch.sh ${name}" has not been run` };
}

/** Everything that one platform boots. If packages are lacking, it has only `missing`. */
function findInputs(platform = 'x86') {
  if (!Object.hasOwn(PLATFORMS, platform)) {
    throw new Error(`The platforms are ${Object.keys(PLATFORMS).join(', ')}, and not ${platform}.`);
  }
  const { arch, xen, pvhDom0, userland } = PLATFORMS[platform];
  const argoXen = supplied(...xen);
  const { root, missing } = unpacked(userland);
  if (missing) return { platform, missing: argoXen.missing ?? missing };

  // Debian 12's own series, so that a newer kernel on this machine changes nothing.
  const series = userland ? /^vmlinuz-/ : /^vmlinuz-6\.1\.0-\d+-a\w+64$/;
  const kernel = newest(path.join(root, 'boot'), series, 'linux-image-amd64');
  const isNewer = platform === 'debian-13';
  const x86Only = (input) => (arch === 'x64' ? input : { missing: 'it needs an x86 platform' });
  return {
    platform,
    arch,
    lab: {
      arch,
      kernel,
      root: userland && root,
      dom0: pvhDom0 ? 'pvh' : 'pv',
      ...(isNewer && { qemu: path.join(root, 'qemu') }),
    },
    debianXen: {
      file: newest(
        path.join(isNewer ? root : '/', 'boot'),
        /^xen-[\d.]+-amd64\.gz$/,
        'xen-hypervisor-4.17-amd64',
      ),
    },
    argoXen,
    driver: userland
      ? { missing: 'the driver is for another kernel' }
      : supplied('XEN_ARGO_DRIVER', 'xen-argo.ko'),
    systemd: x86Only(isNewer ? { root } : unpacked('systemd')),
    hvm: x86Only(unpacked('hvm')),
  };
}

module.exports = { findInputs };
