// Boots Xen under QEMU and runs one command in dom0.
const { spawn } = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const zlib = require('node:zlib');

const { buildImage } = require('./image');
const { readEvents } = require('./lines');
const { accelerator, qemuCommand } = require('./qemu');

class Machine {
  #folder = fs.mkdtempSync(path.join(os.tmpdir(), 'xen-argo-rig-'));
  #running = new Set();
  #inputs;
  #image;

  constructor(inputs) {
    process.on('exit', () => {
      for (const qemu of this.#running) qemu.kill('SIGKILL');
      fs.rmSync(this.#folder, { recursive: true, force: true });
    });
    for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));
    this.accelerator = accelerator(inputs);
    this.#inputs = inputs;
    this.#image = buildImage(this.#folder, inputs);
  }

  /**
   * Rejects unless the command exits with 0 in time. Either way `onConsole` gets what Xen, dom0 and
   * the guests have printed.
   */
  async run({ xen, options, cpus = 2, counted, onConsole, ...boot }) {
    const folder = fs.mkdtempSync(path.join(this.#folder, 'boot-'));
    const files = {
      xen: path.join(folder, 'xen'),
      kernel: this.#image.kernel,
      initramfs: path.join(folder, 'initramfs'),
      consoleFile: path.join(folder, 'console.log'),
    };
    const image = fs.readFileSync(xen);
    fs.writeFileSync(files.xen, image[0] === 0x1f ? zlib.gunzipSync(image) : image);
    fs.writeFileSync(files.consoleFile, '');
    this.#image.writeInitramfs(files.initramfs, boot);
    try {
      await this.#watch(qemuCommand(this.#inputs, { ...files, options, cpus, counted }), boot);
    } finally {
      onConsole?.(fs.readFileSync(files.consoleFile, 'utf8'));
      fs.rmSync(folder, { recursive: true });
    }
  }

  async #watch([program, ...args], { limitMs, onEvent, onText }) {
    const qemu = spawn(program, args, { stdio: ['pipe', 'pipe', 'inherit'] });
    this.#running.add(qemu);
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
    this.#running.delete(qemu);
    if (problem) throw new Error(`Xen under QEMU: ${problem}`);
  }
}

module.exports = { Machine };
