// How large the machine is, and whether the project fits in it.
import { accessSync, constants, statfsSync } from 'node:fs';
import { tmpdir } from 'node:os';

import { ifShown } from '../../support/files';
import { SETTINGS_FILE, type Settings, usualMemory } from '../inside/settings';
import { searchPath, type Settled } from '../options';
import { type Layer, sizeOf } from './layer';
import { chooseAccelerator, type Shape } from './qemu';
import type { Arch } from './system';

const PATH = '/usr/local/bin:/bin:/usr/bin:/opt/xen/bin';
// In MiB.
const MEMORY = 5120;
const DOM0_MEMORY = 2048;
const XEN_MEMORY = 128;
/** What Linux has set aside by the time that it sizes its first file system. */
const KERNEL_MEMORY = { x64: 72, arm64: 192 };
/** It is loaded below 2 GiB, where Xen then has to move it. */
const LARGEST_INITRAMFS = 1400;

function total(kind: 'packed' | 'unpacked', layers: Layer[]): number {
  return Math.ceil(sizeOf(layers)[kind] / 2 ** 20);
}

/** Linux lets its first file system take half of the memory that the archive leaves. */
function leastFor(arch: Arch, layers: Layer[]): number {
  const files = total('packed', layers) + 2 * total('unpacked', layers);
  return Math.ceil(1.03 * (files + KERNEL_MEMORY[arch]));
}

/** Under emulation, each CPU of an x86 PVH or HVM guest needs one to itself: see xl-config.ts. */
function cpusFor(options: Settled, isAtRisk: boolean): Pick<Shape, 'cpus' | 'pinsDom0'> {
  if (options.counted) return { cpus: 1, pinsDom0: false };
  const guests = Object.values(options.guests).filter(({ type = 'pv' }) => type !== 'pv');
  const counts = isAtRisk ? guests.map(({ cpus = 1 }) => cpus) : [];
  const needed = counts.reduce((sum, each) => sum + each, 1);
  const cpus = options.cpus ?? Math.max(options.dom0 === 'pvh' ? 1 : 2, needed);
  return { cpus, pinsDom0: counts.some((count) => count > 1) };
}

/** QEMU reads what it boots from temporary files. */
function needRoom(mebibytes: number): void {
  const folder = tmpdir();
  const isWritable = ifShown(() => (accessSync(folder, constants.W_OK), true));
  const { bavail = 0, bsize = 0 } = isWritable ? statfsSync(folder) : {};
  if (bavail * bsize >= mebibytes * 2 ** 20) return;
  throw new Error(
    `${folder} cannot take the ${mebibytes} MiB to boot from. Name another in TMPDIR`,
  );
}

type Layers = Record<'base' | 'common' | 'systemd' | 'dom0', Layer> & { dom0Layers: Layer[] };

/** Completes the layers for a machine that they fit in, or throws with the sizes. */
export function fit(arch: Arch, layers: Layers, options: Settled): Shape {
  const { base, common, systemd, dom0, dom0Layers: all } = layers;
  const { folder, folderAt = folder, memory = MEMORY, bootTimeout } = options;
  const { accelerator, isKvmOurChoice } = chooseAccelerator(arch, options);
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
  const settings: Settings = { folder: folderAt, env, cpus, isEmulated, bootTimeout, leastMemory };
  common.bytes(SETTINGS_FILE, JSON.stringify(settings));
  dom0.archives('/guest/tiny', [base]);
  dom0.archives('/guest/initramfs', [base, common]);

  const usual = usualMemory(leastMemory.full);
  // A saved guest is a file in dom0's /dev/shm, which may take half of its memory.
  const dom0Memory = Math.ceil(Math.max(DOM0_MEMORY, leastFor(arch, all), 2.2 * usual));
  const forGuests = Object.values(options.guests)
    .map((each) => Math.max(leastMemory.full, each.memory ?? usual))
    .reduce((sum, each) => sum + each, 0);
  const needed = XEN_MEMORY + dom0Memory + forGuests;
  const files = `the project and Node take ${total('unpacked', [base, common])} MiB in each domain`;
  if (total('packed', all) > LARGEST_INITRAMFS) {
    throw new Error(
      `${files}, which makes ${total('packed', all)} MiB to boot from, but the machine can load ` +
        `${LARGEST_INITRAMFS} MiB at most. Leave files out with --exclude`,
    );
  }
  if (needed > memory) {
    throw new Error(
      `${files}, so dom0 needs ${dom0Memory} MiB and the guests ${forGuests} MiB, but the ` +
        `machine has ${memory} MiB. Leave files out with --exclude, or use --memory ${needed}M`,
    );
  }
  needRoom(total('packed', all) + KERNEL_MEMORY[arch]);
  return { arch, accelerator, isKvmOurChoice, cpus, pinsDom0, memory, dom0Memory };
}
