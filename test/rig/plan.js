// What the rig runs: boots of Xen, each with groups of steps. A step is one run of mocha.
const fs = require('node:fs');

const { findInputs } = require('./inputs');

const MINUTE = 60_000;
const xen = (name) => `test/xen/${name}.test.js`;
const pair = (name) => `test/pair/${name}.test.js`;
const PERMISSIVE = 'argo=1,mac-permissive=1';
const CONFORMANCE = 'test/domain/conformance.test.js';

function state(title, expected, guest) {
  return { title, guest, files: [xen('state')], env: { XEN_ARGO_TEST_STATE: expected } };
}

function inBothGuests(title, files, env) {
  return ['pv', 'pvh'].map((type) => ({
    title: `${type.toUpperCase()} domU: ${title}`,
    guest: { type },
    files,
    env,
  }));
}

function withPeer(type, files) {
  return {
    title: `PV dom0 with a ${type.toUpperCase()} domU`,
    files,
    env: { XEN_ARGO_TEST_PEER: type },
  };
}

/** Every file takes a minute or so under emulation, so the quick run leaves many out. */
function suites(driver, full) {
  const memory = [xen('crash'), xen('memory')];
  const rest = [xen('records'), xen('pages'), 'test/domain'];
  // The differential test uses up its domain's rings, so nothing may follow it.
  const last = [xen('batch'), xen('differential')];
  const whole = [...memory, ...rest, ...last];
  const sockets = full ? ['test/pair', xen('tools')] : ['datagram', 'stream', 'files'].map(pair);
  const [pv, pvh] = inBothGuests('one domain');
  return [
    [
      { ...pv, files: full ? whole : [...memory, CONFORMANCE, ...last] },
      { ...pvh, files: full ? whole : memory },
    ],
    [withPeer('pv', sockets)],
    [withPeer('pvh', (full ? ['files', 'processes', 'death'] : ['files']).map(pair))],
    [
      {
        title: 'PV dom0 with the argo-linux driver',
        files: [xen('driver')],
        missing: driver.missing,
      },
    ],
    full ? [{ title: 'PV dom0: one domain', files: [CONFORMANCE] }] : [],
  ];
}

function boot(title, groups, { platform, options = PERMISSIVE, minutes = 20, ...more } = {}) {
  const inputs = findInputs(platform);
  const { file, missing } = inputs.argoXen ?? inputs;
  return { title, groups, inputs, xen: file, missing, options, limitMs: minutes * MINUTE, ...more };
}

/** What --files asks for. */
function chosen({ files: list, in: type, peer, env, platform, 'xen-options': options }) {
  const files = list.split(',');
  const absent = files.find((file) => !fs.existsSync(file));
  if (absent) throw new Error(`--files: there is no ${absent}.`);
  const guests = { systemd: { type: 'pvh', systemd: true } };
  const steps = (type?.split(',') ?? ['dom0']).map((each) => ({
    title: each,
    guest: each === 'dom0' ? undefined : (guests[each] ?? { type: each }),
    files,
    env: { ...env, ...(peer && { XEN_ARGO_TEST_PEER: peer }) },
  }));
  const hvm = `${type} ${peer}`.includes('hvm');
  return boot('Chosen files', [steps], { platform, options, minutes: 60, hvm });
}

function plan(options) {
  if (options.files) return [chosen(options)];
  const { full, long } = options;
  const { debianXen, driver } = findInputs();
  const argo = (title, options, limitMs, groups) => boot(title, groups, { options, limitMs });
  const permissive = PERMISSIVE;
  if (long) {
    const steps = inBothGuests('crash cycles', [xen('crash')], { XEN_ARGO_TEST_CYCLES: '200' });
    const control = inBothGuests('control', [xen('unprotected')]);
    return [
      argo('Argo on', permissive, 120 * MINUTE, [steps]),
      argo('Protection off', permissive, 4 * MINUTE, [control]),
    ];
  }

  return [
    {
      title: "Debian's Xen",
      inputs: findInputs(),
      xen: debianXen,
      options: 'argo=1',
      limitMs: 3 * MINUTE,
      groups: [[state("Debian's Xen", 'not-built-in')]],
    },
    argo('Argo off', '', 3 * MINUTE, [[state('Argo off', 'not-enabled')]]),
    // The space is the mistake that users make.
    argo('Wildcards off', 'argo=1 mac-permissive=1', 5 * MINUTE, [
      // In this order: once a guest has been started, xenstored keeps xen-evtchn from unloading.
      [state('Wildcards off', 'no-wildcard')],
      [state('privcmd restricted', 'privcmd-restricted', { type: 'pv', restricted: true })],
    ]),
    argo('Argo on', permissive, (full ? 60 : 20) * MINUTE, suites(driver, full)),
  ];
}

module.exports = { plan };
