// How large the machine is, and whether the project fits in it.
import { SETTINGS_FILE, type Settings, usualMemory } from '../inside/settings';
import { searchPath, type Settled } from '../options';
import type { Inputs } from './inputs';
import type { Layer } from './layer';
import { chooseAccelerator, type Shape } from './qemu';
import type { Arch } from './system';

const PATH = '/usr/local/bin:/bin:/usr/bin:/opt/xen/bin';
export const BOOT_TIMEOUT_MS = 300_000;
// In MiB.
const MEMORY = 5120;
const DOM0_MEMORY = 2048;
const XEN_MEMORY = 128;
/** What Linux has set aside by the time that it sizes its first file system. */
const KERNEL_MEMORY = { x64: 72, arm64: 192 };
/** It is loaded below 2 GiB, where Xen then has to move it. */
const LARGEST_INITRAMFS = 1400;

const mebibytes = (bytes: number): number => Math.ceil(bytes / 2 ** 20);

function total(kind: 'packed' | 'unpacked', layers: Layer[]): number {
  return mebibytes(layers.reduce((sum, layer) => sum + layer.sizes()[kind], 0));
}

/** Linux lets its first file system take half of the memory that the archive leaves. */
function leastFor(arch: Arch, layers: Layer[]): number {
  return Math.ceil(
    1.03 * (total('packed', layers) + 2 * total('unpacked', layers) + KERNEL_MEMORY[arch]),
  );
}

/** Under emulation, each CPU of an x86 PVH or HVM guest needs one to itself: see xl-config.ts. */
function cpusFor(options: Settled, isAtRisk: boolean): Pick<Shape, 'cpus' | 'pinsDom0'> {
  if (options.counted) return { cpus: 1, pinsDom0: false };
  const guests = Object.values(options.guests ?? {}).filter(({ type = 'pv' }) => type !== 'pv');
  const counts = isAtRisk ? guests.map(({ cpus = 1 }) => cpus) : [];
  const usual = options.dom0 === 'pvh' ? 1 : 2;
  const cpus =
    options.cpus ??
    Math.max(
      usual,
      counts.reduce((sum, each) => sum + each, 1),
    );
  return { cpus, pinsDom0: counts.some((count) => count > 1) };
}

/** Completes the layers for a machine that they fit in, or throws with the sizes. */
export function fit(inputs: Inputs, options: Settled): Shape {
  const { arch, base, common, systemd, dom0 } = inputs;
  const { folder, folderAt = folder, memory = MEMORY } = options;
  const accelerator = chooseAccelerator(arch, options);
  const isEmulated = accelerator === 'tcg';
  const { cpus, pinsDom0 } = cpusFor(options, isEmulated && arch === 'x64');
  const leastMemory = {
    tiny: leastFor(arch, [base]),
    full: leastFor(arch, [base, common]),
    systemd: leastFor(arch, [base, common, systemd]),
  };
  const env = {
    PATH: searchPath(folder, PATH).replaceAll(`${folder}/`, () => `${folderAt}/`),
    LIBXL_SAVE_HELPER: '/opt/xen/bin/libxl-save-helper',
    ...options.env,
  };
  const { bootTimeout = BOOT_TIMEOUT_MS } = options;
  const settings: Settings = { folder: folderAt, env, cpus, isEmulated, bootTimeout, leastMemory };
  common.bytes(SETTINGS_FILE, JSON.stringify(settings));
  dom0.archives('/guest/tiny', [base]);
  dom0.archives('/guest/initramfs', [base, common]);

  const all = inputs.dom0Layers;
  // A saved guest is a file in dom0's /dev/shm, which may take half of its memory.
  const dom0Memory = Math.max(
    DOM0_MEMORY,
    leastFor(arch, all),
    2.2 * usualMemory(leastMemory.full),
  );
  const guests = Object.values(options.guests ?? {}).map(({ memory: asked }) =>
    Math.max(leastMemory.full, asked ?? usualMemory(leastMemory.full)),
  );
  const shape = { arch, accelerator, cpus, pinsDom0, memory, dom0Memory: Math.ceil(dom0Memory) };
  const forGuests = guests.reduce((sum, each) => sum + each, 0);
  const needed = XEN_MEMORY + shape.dom0Memory + forGuests;
  const files = `the project and Node take ${total('unpacked', [base, common])} MiB in each domain`;
  if (needed > memory && total('packed', all) <= LARGEST_INITRAMFS) {
    throw new Error(
      `${files}, so dom0 needs ${shape.dom0Memory} MiB and the guests ${forGuests} MiB, but the ` +
        `machine has ${memory} MiB. Leave files out with --exclude, or use --memory ${needed}M`,
    );
  }
  if (total('packed', all) > LARGEST_INITRAMFS) {
    throw new Error(
      `${files}, which makes ${total('packed', all)} MiB to boot from, but the machine can load ` +
        `${LARGEST_INITRAMFS} MiB at most. Leave files out with --exclude`,
    );
  }
  return shape;
}
