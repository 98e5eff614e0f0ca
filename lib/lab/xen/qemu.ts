// QEMU's command line for each kind of machine.
import { closeSync, openSync } from 'node:fs';

import { ifShown, readSetting } from '../../support/files';
import * as settings from '../../support/settings';
import { HASTE } from '../inside/settings';
import type { Settled } from '../options';
import type { Arch } from './system';

const LINUX = `console=hvc0 loglevel=4 ${HASTE}`;
// With every feature of "max" a PV dom0 crashes at once, and with rdtscp a PVH guest hangs.
// With erms, Linux copies and clears memory with instructions that QEMU runs a byte at a time.
// Linux 6.1 crashes on a CPU that has fsrm without erms.
const TCG_CPU = 'max,-la57,-pku,-pks,-rdtscp,-erms,-fsrm';
// When Xen switches the FPU lazily under TCG, PV guests that share a CPU get corrupt copies.
const FPU = 'spec-ctrl=no,eager-fpu';
/** QEMU inherits these descriptors, in this order, after its standard three. */
const [CONSOLE_FD, VIRTIO_FD] = [3, 4];
const [XEN, KERNEL, INITRAMFS] = ['/proc/self/fd/5', '/proc/self/fd/6', '/proc/self/fd/7'];
/**
 * For each byte that a PV dom0 gives a serial port, Xen writes new code, which QEMU then translates.
 * That allows about a kilobyte a second.
 */
const VIRTIO = [
  ...['-chardev', `socket,id=virtio,fd=${VIRTIO_FD}`, '-device', 'virtio-serial-pci,max_ports=2'],
  ...['-device', 'virtserialport,chardev=virtio,name=lab'],
];

/** Sizes are in MiB. */
export interface Shape {
  arch: Arch;
  accelerator: 'kvm' | 'tcg';
  cpus: number;
  memory: number;
  dom0Memory: number;
  /** Whether dom0 keeps to the first CPU. */
  pinsDom0: boolean;
}

/** Xen's PVH guests need virtualisation inside the machine too. */
function kvmNests(): boolean {
  const nests = (maker: string): boolean =>
    /^[Y1]/.test(readSetting(`/sys/module/kvm_${maker}/parameters/nested`) ?? '');
  const device = ifShown(() => openSync('/dev/kvm', 'r+'));
  if (device !== undefined) closeSync(device);
  return device !== undefined && ['intel', 'amd'].some(nests);
}

export function chooseAccelerator(arch: Arch, options: Settled): Shape['accelerator'] {
  if (arch !== 'x64' || process.arch !== 'x64' || options.counted) return 'tcg';
  const asked = options.accelerator ?? settings.variable('XEN_ARGO_ACCEL');
  if (asked) return settings.choice('The accelerator', asked, ['kvm', 'tcg'] as const);
  return kvmNests() ? 'kvm' : 'tcg';
}

function x86(shape: Shape, { dom0, counted }: Settled, linux: string, xen: string): string[] {
  const isPvh = dom0 === 'pvh';
  const tcg = ['-accel', 'tcg', '-cpu', isPvh ? TCG_CPU : `${TCG_CPU},-smap,-smep`];
  const ports = `${isPvh ? '' : 'lab_virtio=1 '}lab_port=/dev/ttyS1`;
  const memory = `dom0_mem=${shape.dom0Memory}M,max:${shape.dom0Memory}M`;
  return [
    ...(shape.accelerator === 'kvm' ? ['-accel', 'kvm', '-cpu', 'host'] : tcg),
    // The machine's clock then moves a nanosecond for each instruction, and jumps over idle time.
    ...(counted ? ['-icount', 'shift=0,sleep=off'] : []),
    ...(isPvh ? ['-device', 'intel-iommu'] : VIRTIO),
    ...['-M', 'q35', '-serial', 'chardev:console', '-serial', 'chardev:link'],
    ...['-initrd', `${KERNEL} ${linux} ${ports},${INITRAMFS}`],
    ...['-append', `console=com1 ${memory} ${FPU} ${isPvh ? 'dom0=pvh' : ''} ${xen}`],
  ];
}

function arm64(shape: Shape, _: Settled, linux: string, xen: string): string[] {
  return [
    ...['-M', 'virt,virtualization=on,gic-version=3', '-cpu', 'cortex-a72'],
    ...['-serial', 'chardev:console', '-device', 'pci-serial,chardev=link'],
    '-device',
    `guest-loader,addr=0x49000000,kernel=${KERNEL},bootargs=${linux} lab_port=/dev/ttyS0`,
    ...['-device', `guest-loader,addr=0x60000000,initrd=${INITRAMFS}`],
    ...['-append', `dom0_mem=${shape.dom0Memory}M ${xen}`],
  ];
}

/** The serial line to the supervisor is QEMU's standard input and output. */
export function qemuArguments(shape: Shape, options: Settled): string[] {
  const linux = options.toolstack === false ? LINUX : `${LINUX} lab_toolstack=1`;
  const xen = [
    'bootscrub=0',
    options.argo !== false && 'argo=1',
    shape.pinsDom0 && 'dom0_max_vcpus=1 dom0_vcpus_pin',
    options.xenOptions,
  ];
  return [
    ...{ x64: x86, arm64 }[shape.arch](shape, options, linux, xen.filter(Boolean).join(' ')),
    ...['-kernel', XEN, '-smp', String(shape.cpus), '-m', `${shape.memory}M`],
    ...['-nic', 'none', '-display', 'none', '-monitor', 'none', '-no-reboot'],
    ...['-chardev', `socket,id=console,fd=${CONSOLE_FD}`, '-chardev', 'stdio,id=link'],
  ];
}
