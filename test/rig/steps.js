// The parts of a plan. A boot of Xen has groups, which run in turn. The steps of a group run side
// by side, and each is one run of mocha.
const { findInputs } = require('./inputs');

const MINUTE = 60_000;
const PERMISSIVE = 'argo=1,mac-permissive=1';

/** Each is a name in test/, without `.test.js`. */
const tests = (...names) => names.map((name) => `test/${name}.test.js`);
const xen = (...names) => tests(...names.map((name) => `xen/${name}`));

/** `{ STATE: 1 }` becomes XEN_ARGO_TEST_STATE=1. */
function variables(settings) {
  const entries = Object.entries(settings);
  return Object.fromEntries(entries.map(([key, value]) => [`XEN_ARGO_TEST_${key}`, `${value}`]));
}

/** `omit` and `only` are patterns for tests to leave out and to keep, and `missing` a reason to skip the step. */
function inDom0(title, files, { set = {}, ...more } = {}) {
  return { title, files, env: variables(set), ...more };
}

function inGuest(type, title, files, { guest, ...more } = {}) {
  const step = inDom0(`${type.toUpperCase()} domU: ${title}`, files, more);
  return { ...step, guest: { type, ...guest } };
}

/** In dom0, whose tests start guests of this type. */
function withPeer(type, title, files, { set, ...more } = {}) {
  const full = `dom0 and ${type.toUpperCase()}: ${title}`;
  return inDom0(full, files, { set: { PEER: type, ...set }, ...more });
}

/**
 * A group of one may be given as its step. `image` is 'argoXen' or 'debianXen'.
 * A machine with one CPU is the cheapest to emulate, so only boots that are about races have more `cpus`. A PVH
 * guest has two only if the machine has 3. `programs`, `files` and `dom0Systemd` are the
 * lab's options, and `packages` names more of those in node_modules to bring.
 */
function boot(title, groups, settings = {}) {
  const {
    platform,
    image = 'argoXen',
    options = PERMISSIVE,
    minutes = 45,
    cpus = 1,
    hvm,
    ...more
  } = settings;
  const inputs = findInputs(platform);
  const extras = [hvm && inputs.hvm, more.dom0Systemd && inputs.systemd];
  const missing = [inputs, inputs[image], ...extras].find((each) => each?.missing)?.missing;
  return {
    title,
    groups: groups.filter(Boolean).map((group) => [group].flat()),
    xen: inputs[image]?.file,
    limitMs: minutes * MINUTE,
    ...{ inputs, missing, options, hvm, cpus, ...more },
  };
}

module.exports = { boot, inDom0, inGuest, tests, withPeer, xen };
