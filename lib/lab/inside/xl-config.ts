// A guest's options, as xl wants them.
import { execSync } from 'node:child_process';
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';

import type { GuestOptions } from '../guest-options';
import { BODY_AT, HVM_BODY, HVM_SETUP, INITRAMFS_AT, RAMDISK_SIZE } from '../hvm';
import type { GuestState } from '../supervisor';
import { HASTE, type Settings, usualMemory } from './settings';

const TINY_MEMORY = 128;

export interface Config {
  file: string;
  /** Addresses in the guest, and the files to write there before it runs. */
  loads: [number, string][];
}

/** The CPUs that x86 PVH and HVM guests have been given. */
const given = new Map<GuestState, string[]>();

function need(path: string, what: string, flag: string): void {
  if (!existsSync(path)) throw new Error(`The lab has not brought ${what}: start it with ${flag}.`);
}

function ramdiskOf(kind: keyof Settings['leastMemory']): string {
  if (kind !== 'systemd') return kind === 'tiny' ? '/guest/tiny' : '/guest/initramfs';
  need('/guest/systemd', 'systemd', '--systemd');
  const joined = '/guest/initramfs-systemd';
  if (!existsSync(joined)) execSync(`cat /guest/initramfs /guest/systemd >${joined}`);
  return joined;
}

/**
 * Under TCG, an FPU restore on any CPU can undo CPU 0's entry to or exit from an x86 PVH or HVM
 * guest, and two such CPUs that share one corrupt each other. So each gets one of its own.
 */
function chooseCpus({ type }: GuestState, options: GuestOptions, machine: Settings): string[] {
  const { cpus = 1, pin, placeholder } = options;
  const isAtRisk = machine.isEmulated && process.arch === 'x64' && type !== 'pv';
  if (!isAtRisk || pin || placeholder || (machine.cpus === 1 && cpus === 1)) return [];
  const others = Array.from({ length: machine.cpus - 1 }, (_, i) => String(i + 1));
  const taken = [...given].flatMap(([{ status }, own]) => (status === 'destroyed' ? [] : own));
  const free = others.filter((cpu) => !taken.includes(cpu));
  if (free.length >= cpus) return free.slice(0, cpus);
  throw new Error(
    'Under emulation each CPU of a PVH or HVM guest needs one of the machine to itself, and not ' +
      `the first. Start the lab with --cpus ${1 + taken.length + cpus}.`,
  );
}

export function configure(state: GuestState, options: GuestOptions, machine: Settings): Config {
  const { key, name, type } = state;
  if (process.arch !== 'x64' && type !== 'pvh') throw new Error('Arm has only PVH guests.');
  const { tiny, placeholder, systemd, restricted, modules = [], lockdown } = options;
  for (const module of modules) {
    const flag = module === 'xen-argo' ? '--driver FILE' : `--modules ${module}`;
    need(`/modules/${module}.ko`, `the module ${module}`, flag);
  }
  const cmdline = [
    `console=hvc0 loglevel=3 ${HASTE}`,
    !restricted && 'xen_privcmd.unrestricted=1',
    // common.sh gets these two as variables.
    modules.length > 0 && `lab_modules=${modules.join(',')}`,
    lockdown && 'lab_lockdown=1',
    options.kernelOptions,
    type === 'hvm' && 'nokaslr',
  ];
  const kind = tiny || placeholder ? 'tiny' : systemd ? 'systemd' : 'full';
  const below = type === 'hvm' && !placeholder ? INITRAMFS_AT >> 20 : 0;
  const least = below + machine.leastMemory[kind];
  const ramdisk = ramdiskOf(kind);
  const taken = chooseCpus(state, options, machine);
  const file = `/lab/guest-${key}`;
  const loads: Config['loads'] = [];
  const config: Record<string, unknown> = {
    name,
    type,
    vcpus: options.cpus ?? 1,
    cpus: taken.length > 0 ? taken : options.pin,
    memory: Math.max(least, options.memory ?? (kind === 'tiny' ? TINY_MEMORY : usualMemory(least))),
    kernel: '/guest/vmlinux',
    ramdisk,
    cmdline: cmdline.filter(Boolean).join(' '),
    ...options.xl,
  };
  if (type === 'hvm') {
    need(HVM_SETUP, 'the device model of an HVM guest', '--hvm');
    const setup = readFileSync(HVM_SETUP);
    setup.writeUInt32LE(statSync(ramdisk).size, RAMDISK_SIZE);
    writeFileSync(`${file}.setup`, setup);
    Object.assign(config, { kernel: `${file}.setup`, ramdisk: undefined, vga: 'none', vnc: 0 });
    loads.push([BODY_AT, HVM_BODY], [INITRAMFS_AT, ramdisk]);
  }
  const lines = Object.entries(config).filter(([, value]) => value !== undefined);
  writeFileSync(file, lines.map(([each, value]) => `${each}=${JSON.stringify(value)}\n`).join(''));
  given.set(state, taken);
  return { file, loads };
}
