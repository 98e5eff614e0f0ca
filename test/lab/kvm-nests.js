// Preloaded into a lab, this makes the host seem to have a KVM that nests.
const fs = require('node:fs');

const { openSync, readFileSync } = fs;

fs.openSync = (path, ...rest) => openSync(path === '/dev/kvm' ? '/dev/null' : path, ...rest);
fs.readFileSync = (path, ...rest) =>
  /^\/sys\/module\/kvm_/.test(path) ? 'Y' : readFileSync(path, ...rest);
