// Runs in dom0: guests from the lab, as the project's tests want them.
const { execFileSync } = require('node:child_process');

const { openLab } = require('xen-argo/lab');

const DEFAULT_TYPE = process.arch === 'x64' ? 'pv' : 'pvh';
let opened;
let created = 0;

const theLab = () => (opened ??= openLab());

/** The rig boots without it, since xenstored keeps modules from unloading. */
function startToolstack() {
  execFileSync('start-toolstack', [process.env.XEN_ARGO_TEST_XENSTORE ?? 'c']);
}

/** Two CPUs, wherever the emulator allows. The plan keeps PVH guests from sharing one for long. */
function placement(type, machineCpus, vcpus, pin) {
  if (type === 'pv' || process.arch !== 'x64') return { cpus: vcpus, pin };
  const own = ['1', '2'].slice(0, Math.min(vcpus, machineCpus - 1));
  return own.length > 0 ? { cpus: own.length, pin: own } : {};
}

/**
 * The options are the lab's, but for these, which have xl's names: `vcpus`, `cpus` to pin them to,
 * `cmdline`, `paused` for a placeholder, and any other `config`.
 */
async function createGuest({ type = DEFAULT_TYPE, name, cpus, cmdline, paused, config, ...more }) {
  if (process.env.XEN_ARGO_TEST_XENSTORE) startToolstack();
  const lab = await theLab();
  const { vcpus = Math.min(2, lab.cpus), ...options } = more;
  const guest = await lab.create(name ?? `${type}-${process.pid}-${++created}`, {
    ...(!options.tiny && !paused && { memory: 640 }),
    ...options,
    ...placement(type, lab.cpus, vcpus, cpus),
    ...{ type, kernelOptions: cmdline, placeholder: paused, xl: config },
    // Some tests crash a guest on purpose, and the others fail by themselves if theirs does.
    mayCrash: true,
  });
  return {
    type,
    name: guest.name,
    get id() {
      return guest.domain;
    },
    consoleLines: guest.console,
    spawn: (command, args = [], settings) => guest.spawn(command, args.map(String), settings),
    saveAndRestore: (settings) => guest.restore(settings),
    migrate: () => guest.migrate(),
    reboot: () => guest.reboot(),
    pause: () => guest.pause(),
    unpause: () => guest.unpause(),
    stopped: () => guest.stopped(),
    destroy: () => guest.destroy(),
  };
}

module.exports = { createGuest, startToolstack, theLab };
