// Boots Xen under QEMU and runs one command in dom0.
const { spawn } = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const zlib = require('node:zlib');

const { buildImage, HASTE } = require('./image');
const { readEvents } = require('./lines');

// With every feature of "max" a PV dom0 crashes at once, and with rdtscp a PVH guest hangs.
// With erms, Linux copies and clears memory with instructions that QEMU runs a byte at a time.
const TCG = ['-accel', 'tcg', '-cpu', 'max,-smap,-smep,-la57,-pku,-pks,-rdtscp,-erms'];
const KVM = ['-accel', 'kvm', '-cpu', 'host'];
// When Xen switches the FPU lazily under TCG, PV guests that share a CPU get corrupt copies.
const FPU = 'spec-ctrl=no,eager-fpu';

/** Xen's PVH guests need virtualisation inside the machine too. */
function kvmIsUsable() {
  if (process.env.XEN_ARGO_ACCEL) return process.env.XEN_ARGO_ACCEL === 'kvm';
  try {
    fs.accessSync('/dev/kvm', fs.constants.R_OK | fs.constants.W_OK);
    const nested = ['intel', 'amd'].map((maker) => `/sys/module/kvm_${maker}/parameters/nested`);
    return nested.some(
      (file) => fs.existsSync(file) && /^[Y1]/.test(fs.readFileSync(file, 'utf8')),
    );
  } catch {
    return false;
  }
}

class Machine {
  accelerator = kvmIsUsable() ? 'KVM' : 'TCG';
  #folder = fs.mkdtempSync(path.join(os.tmpdir(), 'xen-argo-rig-'));
  #consoleFile = path.join(this.#folder, 'console.log');
  #image;
  #qemu;

  constructor(inputs) {
    process.on('exit', () => {
      this.#qemu?.kill('SIGKILL');
      fs.rmSync(this.#folder, { recursive: true, force: true });
    });
    for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));
    this.#image = buildImage(this.#folder, inputs);
  }

  /** What Xen, dom0 and the guests printed during the last boot. */
  get consoleLog() {
    return fs.existsSync(this.#consoleFile) ? fs.readFileSync(this.#consoleFile, 'utf8') : '';
  }

  /** Rejects unless the command exits with 0 in time. */
  async run({ xen, options, command, limitMs, onEvent, onText }) {
    const image = fs.readFileSync(xen);
    const unpacked = path.join(this.#folder, 'xen');
    fs.writeFileSync(unpacked, image[0] === 0x1f ? zlib.gunzipSync(image) : image);
    const dom0 = `${this.#image.kernel} console=hvc0 loglevel=4 ${HASTE}`;
    const qemu = (this.#qemu = spawn(
      'qemu-system-x86_64',
      [
        ...(this.accelerator === 'KVM' ? KVM : TCG),
        ...['-M', 'q35', '-smp', '2', '-m', '5G', '-nic', 'none', '-display', 'none', '-no-reboot'],
        ...['-monitor', 'none', '-serial', `file:${this.#consoleFile}`, '-serial', 'stdio'],
        ...['-kernel', unpacked, '-initrd', `${dom0},${this.#image.initramfs(command)}`],
        ...['-append', `console=com1 dom0_mem=2G,max:2G bootscrub=0 ${FPU} ${options}`],
      ],
      { stdio: ['pipe', 'pipe', 'inherit'] },
    ));

    let problem = 'the machine stopped by itself';
    const stop = (why) => {
      problem = why;
      qemu.kill('SIGKILL');
    };
    const timer = setTimeout(stop, limitMs, `it took more than ${limitMs / 1000} s`);
    const listen = (event) => {
      if (event.event !== 'exit') onEvent(event);
      else stop(event.status === 0 ? undefined : `the command exited with ${event.status}`);
    };
    readEvents(qemu.stdout, listen, onText);
    await once(qemu, 'close').finally(() => clearTimeout(timer));
    if (problem) throw new Error(`Xen under QEMU: ${problem}`);
  }
}

module.exports = { Machine };
