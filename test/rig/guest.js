// Runs in dom0: the life of a guest.
const { execFile, execSync } = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const { setTimeout: sleep } = require('node:timers/promises');
const { promisify } = require('node:util');

const { until } = require('../support/helpers');
const { hvmBoot } = require('./hvm');
const { Link } = require('./link');
const { HASTE } = require('./qemu');

const BOOT_LIMIT_MS = 600_000;
/** The agent speaks every few seconds. */
const SILENCE_LIMIT_MS = 180_000;
const DEFAULT_TYPE = process.arch === 'x64' ? 'pv' : 'pvh';
let created = 0;

async function run(command, ...args) {
  // Otherwise libxl refuses an id that was in use within the last minute.
  const env = { ...process.env, LIBXL_DOMID_REUSE_TIMEOUT: '0' };
  return (await promisify(execFile)(command, args.map(String), { env })).stdout.trim();
}

function isGone(id) {
  return run('xl', 'list', id).then(
    () => false,
    () => true,
  );
}

const XENSTORES = {
  c: 'xenstored --pid-file /run/xenstored.pid',
  ocaml:
    'oxenstored --config-file /project/test/rig/oxenstored.conf && ' +
    'until xenstore-ls -s / >/dev/null; do sleep 0.2; done',
};

/** The first call of a boot decides which xenstore it has. */
function startToolstack() {
  const xenstore = XENSTORES[process.env.XEN_ARGO_TEST_XENSTORE ?? 'c'];
  const daemons = `${xenstore} && xen-init-dom0 && xenconsoled`;
  // Steps that run side by side may both get here.
  const first = `mkdir /run/toolstack && { ${daemons}; touch /run/toolstack/up; }`;
  execSync(`${first}; until [ -e /run/toolstack/up ]; do sleep 0.2; done`, { stdio: 'ignore' });
}

function ramdisk({ tiny, paused, systemd }) {
  if (tiny || paused) return '/guest/tiny';
  if (!systemd) return '/guest/initramfs';
  const joined = '/guest/initramfs-systemd';
  if (!fs.existsSync(joined)) {
    execSync(`cat /guest/initramfs /guest/systemd >${joined}.$$ && mv ${joined}.$$ ${joined}`);
  }
  return joined;
}

let cpuCount;
const machineCpus = () => (cpuCount ??= Number(execSync('xl info nr_cpus')));

/**
 * Two CPUs, wherever the emulator allows. Under TCG, an FPU restore on any CPU can undo CPU 0's entry
 * to or exit from an x86 PVH or HVM guest, and two such CPUs that share one corrupt each other.
 */
function placement(type, { vcpus = Number(process.env.XEN_ARGO_TEST_VCPUS ?? 2), cpus }) {
  if (type === 'pv' || process.arch !== 'x64') return { vcpus, cpus };
  const own = ['1', '2'].slice(0, Math.min(vcpus, machineCpus() - 1));
  return { vcpus: own.length, cpus: own };
}

function configure(type, options) {
  const { name, tiny, paused, restricted, modules, lockdown } = options;
  const cmdline = [
    `console=hvc0 loglevel=3 ${HASTE}`,
    !restricted && 'xen_privcmd.unrestricted=1',
    // common.sh gets these two as variables.
    modules && `rig_modules=${modules.join(',')}`,
    lockdown && 'rig_lockdown=1',
    options.cmdline,
  ];
  const config = {
    name,
    type,
    ...placement(type, options),
    memory: options.memory ?? (tiny || paused ? 128 : 640),
    kernel: '/guest/vmlinux',
    ramdisk: ramdisk(options),
    cmdline: cmdline.filter(Boolean).join(' '),
    ...options.config,
  };
  const { config: changes, loads = [] } = type === 'hvm' ? hvmBoot(config) : {};
  const lines = Object.entries({ ...config, ...changes }).filter(
    ([, value]) => value !== undefined,
  );
  return { loads, text: lines.map(([key, value]) => `${key}=${JSON.stringify(value)}\n`).join('') };
}

class Guest {
  /** What it has printed on its console, which is mostly its kernel's worst news. */
  consoleLines = [];
  #file;
  #loads;
  #link;
  #paused;
  #monitored;
  #watchdog;
  #exists = false;

  /**
   * `type` is 'pv', 'pvh' or 'hvm'. The guest has no network device. Besides `name`, `memory` in
   * MiB, `vcpus`, `cpus`, the kernel's `cmdline`, and any other `config` of xl's, it takes:
   *
   * - `restricted`: privcmd refuses hypercalls, as it does by default.
   * - `modules`: more of those in /modules to load at boot. `lockdown` follows that.
   * - `systemd`: that is its pid 1.
   * - `tiny`: it has only busybox, the modules and our C programs. See tiny-init.sh.
   * - `paused`: it never runs, and so costs no time.
   * - `monitored`: xl's daemon stays, to carry out a soft reset.
   */
  static async create(type = DEFAULT_TYPE, options = {}) {
    startToolstack();
    const unique = `${type}-${process.pid}-${++created}`;
    const guest = new Guest(options.name ?? unique, `/tmp/${unique}.cfg`, options);
    const { text, loads } = configure(type, { ...options, name: guest.name });
    fs.writeFileSync(guest.#file, text);
    guest.#loads = loads;
    guest.type = type;
    await guest.#start();
    return guest;
  }

  constructor(name, file, { tiny, paused, monitored }) {
    this.#monitored = monitored;
    this.name = name;
    this.#file = file;
    this.#paused = paused;
    this.#link = new Link({ tiny }).on('text', (line) => {
      this.consoleLines.push(line);
      console.error(`[${name}] ${line}`);
    });
    if (!tiny) this.#link.on('alive', () => this.#expectWord(SILENCE_LIMIT_MS));
  }

  spawn(command, args, options) {
    return this.#link.spawn(command, args, options);
  }

  saveAndRestore({ keepId } = {}) {
    const image = `/dev/shm/${this.name}.saved`;
    return this.#move(async () => {
      await run('xl', 'save', ...(keepId ? ['-D'] : []), this.id, image);
      if (keepId) {
        // The id is taken until dom0's daemons have let go of the old domain's pages.
        await until(() => isGone(this.id), `domain ${this.id} to go`);
        // With no timeout, libxl still refuses an id in the same second that it was given up in.
        await sleep(1100);
      }
      await run('xl', 'restore', '-e', '-p', image).finally(() => fs.rmSync(image));
    });
  }

  /**
   * For a PV guest, Xen must have shadow paging. With no command in the place of ssh, xl runs the
   * "host" and talks to it through pipes.
   */
  migrate() {
    return this.#move(() => run('xl', 'migrate', '-s', '', this.id, 'xl migrate-receive -e -p'));
  }

  /** It does what xl's daemon would, which would cost a process for each guest. */
  async reboot() {
    if (!this.#paused) {
      await run('xl', 'reboot', this.id);
      await this.stopped();
    }
    await this.destroy();
    await this.#start();
  }

  /** Resolves, once it has stopped by itself, to why: 'poweroff', 'reboot' or 'crash'. */
  async stopped() {
    const reasons = { '-': undefined, 0: 'poweroff', 1: 'reboot', 3: 'crash' };
    for (; this.#exists; await sleep(1000)) {
      const [titles, row] = (await run('xl', 'list', '-v', this.id)).split('\n');
      const code = /[\da-f-]{36}\s+(\S+)/.exec(row)?.[1];
      if (!(code in reasons)) throw new Error(`xl lists:\n${titles}\n${row}`);
      if (reasons[code]) return reasons[code];
    }
    throw new Error(`${this.name} did not stop by itself`);
  }

  async destroy() {
    clearTimeout(this.#watchdog);
    this.#link.close();
    if (!this.#exists) return;
    this.#exists = false;
    await run('xl', 'destroy', this.id);
  }

  async #start() {
    const flags = this.#monitored ? ['-q', '-p'] : ['-q', '-e', '-p'];
    await run('xl', 'create', ...flags, this.#file).catch((error) => {
      const deviceModelLog = `/var/log/xen/qemu-dm-${this.name}.log`;
      if (!fs.existsSync(deviceModelLog)) throw error;
      throw new Error(`${fs.readFileSync(deviceModelLog, 'utf8')}${error.message}`);
    });
    await this.#attach();
    if (this.#paused) return;
    for (const load of this.#loads) await run('load-memory', this.id, ...load);
    const alive = once(this.#link, 'alive', { signal: AbortSignal.timeout(BOOT_LIMIT_MS) });
    try {
      await Promise.all([alive, run('xl', 'unpause', this.id)]);
    } catch (cause) {
      await this.destroy();
      throw new Error(`${this.name} did not boot: ${cause.message}`, { cause });
    }
  }

  async #attach() {
    this.id = Number(await run('xl', 'domid', this.name));
    this.#exists = true;
    if (this.#paused) return;
    this.#link.attach(await run('xenstore-read', `/local/domain/${this.id}/console/tty`));
  }

  /** `action` leaves a paused domain of the same name. */
  async #move(action) {
    await this.#link.hush();
    clearTimeout(this.#watchdog);
    try {
      await action();
      await this.#attach();
    } catch (error) {
      await this.destroy().catch(() => {});
      throw error;
    }
    await run('xl', 'unpause', this.id);
    this.#expectWord(SILENCE_LIMIT_MS);
    await this.#link.resume();
    if (this.#link.tiny) clearTimeout(this.#watchdog);
  }

  #expectWord(ms) {
    clearTimeout(this.#watchdog);
    this.#watchdog = setTimeout(() => {
      console.error(`[${this.name}] has crashed or hangs`);
      this.destroy();
    }, ms).unref();
  }
}

module.exports = { Guest, startToolstack };
