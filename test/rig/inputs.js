// Finds what the rig boots: Debian's kernel, Xen and tools, and the files that the user supplies.
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');

function newest(folder, pattern, debianPackage) {
  const names = fs.existsSync(folder) ? fs.readdirSync(folder) : [];
  const byVersion = (a, b) => a.localeCompare(b, 'en', { numeric: true });
  const name = names
    .filter((each) => pattern.test(each))
    .sort(byVersion)
    .at(-1);
  if (!name) throw new Error(`The rig needs Debian's ${debianPackage}: see docs/testing.md.`);
  return path.join(folder, name);
}

/** A file that was asked for by name must exist. The default may be missing. */
function supplied(variable, name) {
  const given = process.env[variable];
  if (given && !fs.existsSync(given)) throw new Error(`${variable}: there is no ${given}.`);
  const file = given || path.join(os.homedir(), '.cache', 'xen-argo', name);
  const missing = `there is no ${file}, and ${variable} is not set`;
  return fs.existsSync(file) ? { file: path.resolve(file) } : { missing };
}

function findInputs() {
  const kernel = newest('/boot', /^vmlinuz-.*\d-amd64$/, 'linux-image-amd64');
  return {
    kernel,
    release: path.basename(kernel).replace('vmlinuz-', ''),
    debianXen: newest('/boot', /^xen-[\d.]+-amd64\.gz$/, 'xen-hypervisor-4.17-amd64'),
    tools: path.join(newest('/usr/lib', /^xen-\d[\d.]+$/, 'xen-utils-4.17'), 'bin'),
    busybox: newest('/bin', /^busybox$/, 'busybox-static'),
    argoXen: supplied('XEN_ARGO_IMAGE', 'xen'),
    driver: supplied('XEN_ARGO_DRIVER', 'xen-argo.ko'),
  };
}

module.exports = { findInputs };
