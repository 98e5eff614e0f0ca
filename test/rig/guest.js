// Runs in dom0: creates a guest, and starts processes in it through agent.js.
const { execFile, execSync } = require('node:child_process');
const { EventEmitter } = require('node:events');
const fs = require('node:fs');
const { PassThrough, Writable } = require('node:stream');
const tty = require('node:tty');
const { promisify } = require('node:util');

const { HASTE } = require('./image');
const { encode, readEvents } = require('./lines');

const run = async (command, ...args) => (await promisify(execFile)(command, args)).stdout.trim();
const BOOT_LIMIT_MS = 180_000;
/** The agent speaks every few seconds. */
const SILENCE_LIMIT_MS = 120_000;
let created = 0;

function startToolstack() {
  if (fs.existsSync('/run/xenstored.pid')) return;
  const commands = 'xenstored --pid-file /run/xenstored.pid && xen-init-dom0 && xenconsoled';
  execSync(commands, { stdio: 'ignore' });
}

/** As much of a ChildProcess as the tests use. */
class RemoteProcess extends EventEmitter {
  stdout = new PassThrough();
  stderr = new PassThrough();

  constructor(send) {
    super();
    this.kill = (signal = 'SIGTERM') => send({ signal });
    this.stdin = new Writable({
      write: (data, _, done) => send({ data: data.toString('base64') }, done),
      final: (done) => send({}, done),
    });
  }

  ended(code, signal) {
    this.stdout.end();
    this.stderr.end();
    setImmediate(() => this.emit('close', code, signal));
  }
}

class Guest {
  #processes = new Map();
  #lastId = 0;
  #console;
  #watchdog;

  /** `type` is 'pv' or 'pvh'. The guest has no network device. */
  static async create(type, { cmdline = 'xen_privcmd.unrestricted=1', vcpus = 1, cpus } = {}) {
    startToolstack();
    const name = `${type}-${process.pid}-${++created}`;
    // Under TCG, an FPU restore on any CPU can undo CPU 0's entry to or exit from such a guest.
    if (type === 'pvh') cpus = '1';
    const config = {
      name,
      type,
      vcpus,
      cpus,
      memory: 640,
      kernel: '/guest/vmlinux',
      ramdisk: '/guest/initramfs',
      cmdline: `console=hvc0 loglevel=3 ${HASTE} ${cmdline}`,
    };
    const lines = Object.entries(config).filter(([, value]) => value !== undefined);
    const text = lines.map(([key, value]) => `${key}=${JSON.stringify(value)}\n`).join('');
    fs.writeFileSync(`/tmp/${name}.cfg`, text);
    await run('xl', 'create', '-q', '-e', '-p', `/tmp/${name}.cfg`);

    const guest = new Guest();
    guest.id = Number(await run('xl', 'domid', name));
    await guest.#boot(name);
    return guest;
  }

  async #boot(name) {
    const path = await run('xenstore-read', `/local/domain/${this.id}/console/tty`);
    this.#console = new tty.ReadStream(
      fs.openSync(path, fs.constants.O_RDWR | fs.constants.O_NOCTTY),
    );
    this.#console.setRawMode(true);
    await new Promise((resolve, reject) => {
      const timer = setTimeout(reject, BOOT_LIMIT_MS, new Error(`${name} did not boot`));
      const onEvent = (event) => {
        if (!event.alive) return this.#dispatch(event);
        clearTimeout(timer);
        clearTimeout(this.#watchdog);
        this.#watchdog = setTimeout(() => this.#giveUp(name), SILENCE_LIMIT_MS).unref();
        resolve();
      };
      readEvents(this.#console, onEvent, (line) => console.error(`[${name}] ${line}`)).on(
        'error',
        () => {},
      );
      run('xl', 'unpause', name).catch(reject);
    });
  }

  #giveUp(name) {
    console.error(`[${name}] has crashed or hangs`);
    this.destroy();
  }

  #dispatch({ id, stream, data, code, signal }) {
    const child = this.#processes.get(id);
    if (stream) {
      child?.[stream].write(Buffer.from(data, 'base64'));
    } else {
      this.#processes.delete(id);
      child?.ended(code, signal);
    }
  }

  spawn(command, args = [], { env } = {}) {
    const id = ++this.#lastId;
    const send = (request, done) => {
      if (this.#processes.has(id)) this.#console.write(encode({ id, ...request }));
      done?.();
    };
    const child = new RemoteProcess(send);
    this.#processes.set(id, child);
    send({ command, args, env });
    return child;
  }

  async destroy() {
    if (this.#console.destroyed) return;
    this.#console.destroy();
    clearTimeout(this.#watchdog);
    for (const id of this.#processes.keys()) this.#dispatch({ id, code: null, signal: 'SIGKILL' });
    await run('xl', 'destroy', String(this.id));
  }
}

module.exports = { Guest };
