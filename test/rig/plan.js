// What the rig runs.
const fs = require('node:fs');

const { portable } = require('../support/portable');
const { findInputs } = require('./inputs');
const { boot, inDom0, inGuest, tests, withPeer, xen } = require('./steps');

const MEMORY = xen('crash', 'memory');
const CONFORMANCE = tests('rings/conformance');
/** The last two use up their domain's rings, so nothing may follow them. */
const LAST = xen('batch', 'faults', 'differential');
const SOCKETS = tests('datagrams/pair', 'streams/pair');
/** These move megabytes, which is slow under emulation. Once is enough. */
const BULKY =
  'competing senders|in mixed sizes|pile up|gathered writes|while a flood|stalled reader';
/** These need the peer to be another domain. */
const TWO_DOMAINS = "the client's ring|only its partners|none of its rings";

const inBoth = (...args) => ['pv', 'pvh'].map((type) => inGuest(type, ...args));

/** Emulated, a two-CPU PVH guest crashes in its kernel unless it has two of the machine's CPUs to itself. */
function withTwoCpus(title, files) {
  const own = { cpus: 3, options: 'argo=1 dom0_max_vcpus=1 dom0_vcpus_pin' };
  return Object.entries({ pv: {}, pvh: own }).map(([type, settings]) =>
    boot(`${title}, ${type.toUpperCase()}`, [withPeer(type, 'two CPUs', files)], {
      minutes: 60,
      ...settings,
    }),
  );
}

/** Each way for Argo to be unavailable. */
function states({ driver }) {
  const own = (STATE) => inDom0(STATE, xen('state'), { set: { STATE } });
  const absent = (STATE) => [
    own(STATE),
    inDom0('the driver', xen('driver-state'), { set: { STATE }, missing: driver.missing }),
  ];
  const restricted = inGuest('pv', 'privcmd-restricted', xen('state'), {
    set: { STATE: 'privcmd-restricted' },
    guest: { restricted: true },
  });
  // The space is the mistake that users make.
  const spaced = 'argo=1 mac-permissive=1';
  return [
    // In this order: once a guest has been started, xenstored keeps modules from unloading.
    boot('Wildcards off', [own('no-wildcard'), restricted], { options: spaced }),
    boot("Debian's Xen", absent('not-built-in'), { image: 'debianXen', options: 'argo=1' }),
    boot('Argo off', absent('not-enabled'), { options: '' }),
  ];
}

function quick(inputs) {
  const main = boot('Argo on', [
    inGuest('pv', 'one domain', [...xen('crash'), ...CONFORMANCE]),
    withPeer('pv', 'sockets', SOCKETS, { omit: BULKY }),
    withPeer('pv', 'a restore', xen('restore')),
  ]);
  // So that some Xen boots on a machine that has only Debian's.
  const debian = states(inputs).filter(({ title }) => title === "Debian's Xen");
  return inputs.argoXen.missing ? [main, ...debian] : [main];
}

/** Conformance, sockets and the kill test on each of the others. */
function platforms() {
  const one = [...xen('crash'), ...CONFORMANCE];
  const [dom0, guest] = [
    inDom0('dom0: one domain', one),
    (type) => inGuest(type, 'one domain', one),
  ];
  const sockets = (type, omit = BULKY) => withPeer(type, 'sockets', SOCKETS, { omit });
  return [
    boot('Arm64', [[dom0, guest('pvh')], sockets('pvh')], { platform: 'arm64' }),
    boot('Linux 6.12', [[dom0, guest('pvh')], sockets('pv')], { platform: 'linux-6.12' }),
    // Emulated, such a guest takes minutes to boot.
    boot('HVM', [guest('hvm'), inDom0('kexec', xen('kexec'))], { hvm: true }),
    // Debian's tools cannot start guests on this Xen.
    boot('PVH dom0', [dom0, sockets('self', `${BULKY}|${TWO_DOMAINS}`)], { platform: 'pvh-dom0' }),
  ];
}

function driverBoot({ driver: { missing }, systemd }) {
  const set = { GUESTS: 'restricted,lockdown' };
  return boot('Driver', [
    withPeer('pv', 'the driver as a peer', xen('driver'), { missing }),
    inDom0('the driver backend', xen('driver-backend'), { missing, set }),
    inDom0('how streams end', xen('driver-ends'), { missing }),
    [
      inDom0('the seam', xen('driver-seam'), { missing }),
      inGuest('pv', 'traps', xen('driver-traps'), { missing }),
    ],
    inGuest('pvh', 'taking a ring', xen('driver-traps'), { missing, omit: 'traps (?!15)|auto' }),
    withPeer('pv', 'looking inside', xen('inspect'), { missing }),
    inDom0('events', xen('driver-events'), { missing: missing ?? systemd.missing }),
  ]);
}

function full(inputs) {
  const restores = (type) => withPeer(type, 'restores', xen('restore'), { set: { RESTORES: 20 } });
  const policy = (POLICY, options) =>
    boot(POLICY.toUpperCase(), [inDom0(POLICY, xen('policies'), { set: { POLICY } })], {
      options: `argo=1,mac-permissive=1 ${options}`,
    });
  const own = [...MEMORY, ...xen('records', 'pages')];
  const life = [
    inDom0('names', xen('names')),
    inDom0('incarnations', xen('incarnations')),
    inDom0('guests come and go', xen('guests'), { set: { GUESTS: 20 } }),
    inDom0('the daemon', xen('daemon')),
    inDom0('a fleet', xen('fleet')),
    inDom0('the lab', xen('lab')),
    inDom0('a hostile guest', xen('hostile')),
    inDom0('the examples', xen('examples', 'register')),
    inDom0('systemd', xen('shutdown', 'units'), { missing: inputs.systemd.missing }),
  ];
  return [
    boot('Default options', life, { options: 'argo=1' }),
    boot('dom0 under systemd', [inDom0('install and upgrade', xen('daemon-units'))], {
      options: 'argo=1',
      dom0Systemd: true,
      programs: ['ssh', 'sshd', 'scp', 'rsync', 'ssh-keygen', 'modprobe', 'depmod'],
    }),
    boot('oxenstored', [inDom0('names', xen('names'), { set: { XENSTORE: 'ocaml' } })]),
    boot(
      'Debug Xen',
      [
        inDom0('first programs', xen('debug-xen', 'examples')),
        withPeer('pv', 'restores', xen('restore'), { set: { RESTORES: 3, DEBUG_XEN: 1 } }),
      ],
      { platform: 'debug' },
    ),
    ...withTwoCpus('Upheaval', xen('cpus', 'upheaval')),
    boot('One CPU', [
      withPeer('pv', 'sockets and a restore', [...SOCKETS, ...xen('restore')], {
        set: { VCPUS: 1 },
        omit: BULKY,
      }),
    ]),
    driverBoot(inputs),
    boot('Sockets', [
      withPeer('pv', 'sockets', [...portable('two domains'), ...xen('tools', 'commands')]),
      // Under TCG, two PVH guests on one CPU corrupt each other's processes, also without Argo.
      withPeer('pvh', 'sockets', tests('streams/files', 'streams/death', 'datagrams/end'), {
        omit: 'destroyed in mid',
      }),
      inGuest('pv', 'events', tests('streams/net-events', 'streams/net-wrapped'), {
        omit: 'on TCP',
      }),
      withPeer('pvh', 'signals', tests('rings/signals')),
      withPeer('pv', 'a PVH guest dies', tests('streams/death'), { set: { DOOMED: 'pvh' } }),
    ]),
    boot('Restores', [
      ['pv', 'pvh'].map(restores),
      withPeer('pvh', 'a migration', xen('restore'), { set: { MIGRATE: 1 }, omit: 'saves and' }),
    ]),
    boot('One domain', [
      [
        inGuest('pv', 'one domain', [...own, ...portable('one domain'), ...LAST]),
        inGuest('pvh', 'one domain', [
          ...own,
          ...CONFORMANCE,
          ...tests('rings/processes'),
          ...LAST,
        ]),
      ],
    ]),
    ...platforms(),
    policy('silo', 'xsm=silo'),
    policy('flask', 'xsm=flask flask=enforcing'),
    ...states(inputs),
  ];
}

function long({ systemd }) {
  const crashes = inBoth('crash cycles', xen('crash'), { set: { CYCLES: 200 } });
  return [
    boot('Crashes', [crashes], { minutes: 120 }),
    ...withTwoCpus('Endurance', xen('endurance')),
    boot('Controls', [
      inBoth('protection off', xen('unprotected')),
      inDom0('restore and poweroff', xen('harms'), { missing: systemd.missing }),
    ]),
  ];
}

/** What --files asks for. */
function chosen({ files: list, in: places = 'dom0', peer, env, platform, cpus, ...more }) {
  const options = more['xen-options'];
  const files = list.split(',');
  const absent = files.find((file) => !fs.existsSync(file));
  if (absent) throw new Error(`--files: there is no ${absent}.`);
  const guests = { dom0: undefined, systemd: { type: 'pvh', systemd: true } };
  const steps = places.split(',').map((place) => ({
    title: place,
    guest: place in guests ? guests[place] : { type: place },
    files,
    env: { ...env, ...(peer && { XEN_ARGO_TEST_PEER: peer }) },
  }));
  const hvm = `${places} ${peer}`.includes('hvm');
  const [programs, packages] = [more.programs?.split(','), more.packages?.split(',')];
  const settings = { platform, options, minutes: 60, hvm, cpus, programs, packages };
  return boot('Chosen files', [steps], { ...settings, dom0Systemd: more['dom0-systemd'] });
}

function plan(options) {
  if (options.files) return [chosen(options)];
  if (options.long) return long(findInputs());
  return (options.full ? full : quick)(findInputs());
}

module.exports = { plan };
