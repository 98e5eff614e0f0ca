// What the rig runs.
const fs = require('node:fs');

const { portable } = require('../support/portable');
const { findInputs } = require('./inputs');
const { boot, inDom0, inGuest, tests, withPeer, xen } = require('./steps');

const MEMORY = xen('crash', 'memory');
const CONFORMANCE = tests('rings/conformance');
/** These use up their domain's rings, so nothing may follow them. */
const LAST = xen('faults', 'differential');
const SOCKETS = tests('datagrams/pair', 'streams/pair');
/** These move megabytes, which is slow under emulation. Once is enough. */
const BULKY =
  'competing senders|in mixed sizes|pile up|gathered writes|while a flood|stalled reader';
/** Platforms differ in pages, hypercalls and wake-ups. These few tests of sockets use them all. */
const SAMPLE = 'go there and back|paused reader|comes back whole|gives back the|waits for a server';

/** What a platform must show in one domain. */
const ONE = [...xen('crash'), ...CONFORMANCE];

const inBoth = (...args) => ['pv', 'pvh'].map((type) => inGuest(type, ...args));
const sockets = (type, only) => withPeer(type, 'sockets', SOCKETS, { omit: BULKY, only });
const inState = (STATE) => inDom0(STATE, xen('state'), { set: { STATE } });

/** Emulated, a two-CPU PVH guest crashes in its kernel unless it has two of the machine's CPUs to itself. */
function withTwoCpus(title, files) {
  const own = { cpus: 3, options: 'argo=1 dom0_max_vcpus=1 dom0_vcpus_pin' };
  return Object.entries({ pv: { cpus: 2 }, pvh: own }).map(([type, settings]) =>
    boot(`${title}, ${type.toUpperCase()}`, [withPeer(type, 'two CPUs', files)], {
      minutes: 60,
      ...settings,
    }),
  );
}

function withoutArgo(title, STATE, { driver: { missing } }, settings) {
  const onDriver = inDom0('the driver', xen('driver-state'), { set: { STATE }, missing });
  return boot(title, [inState(STATE), onDriver], settings);
}

const debianXen = (inputs) =>
  withoutArgo("Debian's Xen", 'not-built-in', inputs, { image: 'debianXen', options: 'argo=1' });

function quick(inputs) {
  const restore = withPeer('pv', 'a restore', xen('restore'));
  const main = boot('Argo on', [inGuest('pv', 'one domain', ONE), sockets('pv'), restore], {
    cpus: 2,
  });
  // So that some Xen boots on a machine that has only Debian's.
  return inputs.argoXen.missing ? [main, debianXen(inputs)] : [main];
}

/** Its QEMU, Xen's tools, Linux and systemd. Its own Xen stands in where none with Argo is supplied. */
function debian13() {
  const settings = { platform: 'debian-13', dom0Systemd: true };
  if (findInputs('debian-13').argoXen?.missing) {
    return boot('Debian 13', [inState('not-built-in')], { ...settings, image: 'debianXen' });
  }
  const underSystemd = inGuest('pvh', 'kills', xen('crash'), { guest: { systemd: true } });
  return boot('Debian 13', [underSystemd, sockets('pv', SAMPLE)], settings);
}

/** Conformance, sockets and the kill test on each of the others. */
function platforms() {
  return [
    debian13(),
    boot('Arm64', [inGuest('pvh', 'one domain', ONE), sockets('pvh', SAMPLE)], {
      platform: 'arm64',
    }),
    // Debian's tools cannot start guests on this Xen.
    boot('PVH dom0', [inDom0('dom0: one domain', ONE)], { platform: 'pvh-dom0' }),
  ];
}

function driverBoot({ driver: { missing }, systemd }) {
  // In one step they share their guests, which the last one restores.
  const backend = xen('driver-backend', 'driver-ends', 'driver-seam', 'inspect', 'driver-events');
  return boot('Driver', [
    withPeer('pv', 'the driver as a peer', xen('driver'), { missing }),
    withPeer('pv', 'the driver backend', backend, {
      missing: missing ?? systemd.missing,
      omit: 'looking into dom0',
    }),
    inGuest('pv', 'traps', xen('driver-traps'), { missing }),
    inGuest('pvh', 'taking a ring', xen('driver-traps'), { missing, omit: 'traps (?!15)|auto' }),
  ]);
}

/** On a Xen as it is usually booted, which has no rings for 'any'. */
function deployments({ systemd }) {
  const step = (title, names, set) => inDom0(title, xen(...names), { set });
  const restricted = inGuest('pv', 'privcmd-restricted', xen('state'), {
    set: { STATE: 'privcmd-restricted' },
    guest: { restricted: true },
  });
  const guests = [
    // First: once a guest has been started, xenstored keeps modules from unloading.
    inState('no-wildcard'),
    restricted,
    step('names and incarnations', ['names', 'incarnations']),
    step('guests come and go', ['guests']),
    step('a hostile guest', ['hostile'], { SECONDS: 10 }),
    { ...step('systemd', ['shutdown', 'units']), missing: systemd.missing },
  ];
  return [
    // The space is the mistake that users make.
    boot('Guests', guests, { options: 'argo=1 mac-permissive=1' }),
    boot('Services', [step('the daemon', ['daemon', 'fleet']), step('the lab', ['lab'])], {
      options: 'argo=1',
    }),
    boot('dom0 under systemd', [inDom0('install and upgrade', xen('daemon-units'))], {
      options: 'argo=1',
      dom0Systemd: true,
      programs: ['ssh', 'sshd', 'scp', 'rsync', 'ssh-keygen', 'modprobe', 'depmod'],
    }),
  ];
}

/** The longest boots come first, so that those which run side by side end together. */
function full(inputs) {
  const policy = (POLICY, options) =>
    boot(POLICY.toUpperCase(), [inDom0(POLICY, xen('policies'), { set: { POLICY } })], {
      options: `argo=1,mac-permissive=1 ${options}`,
    });
  const own = [...MEMORY, ...xen('records', 'pages', 'batch')];
  const twoDomains = [...portable('two domains'), ...xen('tools')];
  const races = [sockets('pv', SAMPLE), withPeer('pv', 'upheavals', xen('cpus', 'upheaval'))];
  return [
    driverBoot(inputs),
    boot('One domain', [
      inGuest('pv', 'one domain', [...own, ...portable('one domain'), ...LAST]),
      inGuest('pvh', 'one domain', [...own, ...CONFORMANCE, ...xen('faults')]),
      withPeer('pvh', 'a restore and a migration', xen('restore'), { set: { MIGRATE: 1 } }),
    ]),
    ...deployments(inputs),
    boot('Sockets', [
      withPeer('pv', 'sockets', twoDomains, { set: { DOOMED: 'pvh' } }),
      // Under TCG, two PVH guests on one CPU corrupt each other's processes, also without Argo.
      withPeer('pvh', 'signals', tests('datagrams/end', 'rings/signals')),
    ]),
    boot(
      'Debug Xen',
      [
        inDom0('oxenstored', xen('names'), {
          set: { XENSTORE: 'ocaml' },
          omit: 'may not read|vm node',
        }),
        inDom0('first programs', xen('debug-xen', 'examples')),
        // The third restore keeps the guest's id.
        withPeer('pv', 'restores', xen('restore'), { set: { RESTORES: 3, DEBUG_XEN: 1 } }),
      ],
      { platform: 'debug' },
    ),
    ...platforms(),
    policy('silo', 'xsm=silo'),
    policy('flask', 'xsm=flask flask=enforcing'),
    debianXen(inputs),
    withoutArgo('Argo off', 'not-enabled', inputs, { options: '' }),
    boot('Two CPUs', [...races, inDom0('kexec', xen('kexec'))], { cpus: 2, hvm: true }),
  ];
}

function long({ systemd }) {
  const crashes = inBoth('crash cycles', xen('crash'), { set: { CYCLES: 200 } });
  const events = tests('streams/net-events', 'streams/net-wrapped');
  return [
    boot('Repeats', [
      withPeer('pv', 'the commands', xen('commands', 'inspect'), { omit: 'on the driver' }),
      inDom0('the preload', xen('register')),
      inGuest('pv', 'events', events, { omit: 'on TCP' }),
      inGuest('pvh', 'processes', [...tests('rings/processes'), ...xen('differential')]),
    ]),
    boot('Crashes', [crashes], { minutes: 120, cpus: 2 }),
    // Emulated, such a guest takes minutes to boot. Xen and Linux treat it as they do a PVH one.
    boot('HVM', [inGuest('hvm', 'one domain', ONE)], {
      hvm: true,
      cpus: 2,
    }),
    ...withTwoCpus('Endurance', xen('cpus', 'upheaval', 'endurance')),
    boot(
      'Controls',
      [
        inBoth('protection off', xen('unprotected')),
        inDom0('restore and poweroff', xen('harms'), { missing: systemd.missing }),
      ],
      { cpus: 2 },
    ),
  ];
}

/** What --files asks for. */
function chosen({ files: list, in: places = 'dom0', peer, env, platform, cpus = 2, ...more }) {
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
  const settings = { platform, options, minutes: 60, hvm, cpus: Number(cpus), programs, packages };
  return boot('Chosen files', [steps], { ...settings, dom0Systemd: more['dom0-systemd'] });
}

function plan(options) {
  if (options.files) return [chosen(options)];
  if (options.long) return long(findInputs());
  return (options.full ? full : quick)(findInputs());
}

module.exports = { plan };
