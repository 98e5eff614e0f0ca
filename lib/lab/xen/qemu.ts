// QEMU's command line for each kind of machine.
import { spawnSync } from 'node:child_process';
import { closeSync, openSync } from 'node:fs';

import { ifShown, readSetting } from '../../support/files';
import * as settings from '../../support/settings';
import { HASTE } from '../inside/settings';
import type { Settled } from '../options';
import type { Arch } from './system';

/** Linux's many lines show that the boot goes on. dom0-init.sh then quietens it. */
const LINUX = `console=hvc0 loglevel=7 ${HASTE}`;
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
  ...['-device', 'virtio-serial-pci,max_ports=2'],
  ...['-device', 'virtserialport,chardev=virtio,name=lab'],
];

/** Sizes are in MiB. */
export interface Shape {
  arch: Arch;
  accelerator: 'kvm' | 'tcg';
  /** The user named no accelerator, and the host seemed to have KVM. */
  isKvmOurChoice: boolean;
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

export function chooseAccelerator(arch: Arch, options: Settled) {
  const canUseKvm = arch === 'x64' && process.arch === 'x64' && !options.counted;
  const asked = canUseKvm ? (options.accelerator ?? settings.variable('XEN_ARGO_ACCEL')) : 'tcg';
  const name = asked ?? (kvmNests() ? 'kvm' : 'tcg');
  const accelerator = settings.choice('The accelerator', name, ['kvm', 'tcg'] as const);
  return { accelerator, isKvmOurChoice: !asked && accelerator === 'kvm' };
}

/** The machine itself, without what it boots and its ports' other ends. */
function hardware(
  { arch, accelerator, cpus, memory }: Shape,
  { dom0, counted }: Settled,
): string[] {
  const isPvh = dom0 === 'pvh';
  const tcg = ['-accel', 'tcg', '-cpu', isPvh ? TCG_CPU : `${TCG_CPU},-smap,-smep`];
  // A PVH dom0 needs interrupt remapping, which QEMU turns off if KVM has all of the interrupt chips.
  const kvm = ['-accel', `kvm${isPvh ? ',kernel-irqchip=split' : ''}`, '-cpu', 'host'];
  const x64 = [
    ...(accelerator === 'kvm' ? kvm : tcg),
    // The machine's clock then moves a nanosecond for each instruction, and jumps over idle time.
    ...(counted ? ['-icount', 'shift=0,sleep=off'] : []),
    ...(isPvh ? ['-device', 'intel-iommu'] : VIRTIO),
    ...['-M', 'q35', '-serial', 'chardev:console', '-serial', 'chardev:link'],
  ];
  const arm64 = [
    ...['-M', 'virt,virtualization=on,gic-version=3', '-cpu', 'cortex-a72'],
    ...['-serial', 'chardev:console', '-device', 'pci-serial,chardev=link'],
  ];
  return [
    ...{ x64, arm64 }[arch],
    ...['-smp', String(cpus), '-m', `${memory}M`, '-nic', 'none', '-display', 'none'],
  ];
}

function software({ arch, dom0Memory, pinsDom0 }: Shape, options: Settled): string[] {
  const isPvh = options.dom0 === 'pvh';
  const linux = options.toolstack === false ? LINUX : `${LINUX} lab_toolstack=1`;
  const xen = [
    `dom0_mem=${dom0Memory}M${arch === 'x64' ? `,max:${dom0Memory}M console=com1 ${FPU}` : ''}`,
    'bootscrub=0',
    arch === 'x64' && isPvh && 'dom0=pvh',
    options.argo !== false && 'argo=1',
    pinsDom0 && 'dom0_max_vcpus=1 dom0_vcpus_pin',
    options.xenOptions,
  ];
  const ports = `${isPvh ? '' : 'lab_virtio=1 '}lab_port=/dev/ttyS1`;
  const x64 = ['-initrd', `${KERNEL} ${linux} ${ports},${INITRAMFS}`];
  const arm64 = [
    '-device',
    `guest-loader,addr=0x49000000,kernel=${KERNEL},bootargs=${linux} lab_port=/dev/ttyS0`,
    ...['-device', `guest-loader,addr=0x60000000,initrd=${INITRAMFS}`],
  ];
  return ['-kernel', XEN, '-append', xen.filter(Boolean).join(' '), ...{ x64, arm64 }[arch]];
}

/** The serial line to the supervisor is QEMU's standard input and output. */
export function qemuArguments(shape: Shape, options: Settled): string[] {
  return [
    ...hardware(shape, options),
    ...software(shape, options),
    ...['-chardev', `socket,id=console,fd=${CONSOLE_FD}`, '-chardev', 'stdio,id=link'],
    ...['-chardev', `socket,id=virtio,fd=${VIRTIO_FD}`, '-monitor', 'none', '-no-reboot'],
  ];
}

/** Has QEMU make the machine and end without running it. Throws what QEMU has against it. */
export function tryMachine(qemu: string, shape: Shape, options: Settled): void {
  const ends = ['console', 'link', 'virtio'].flatMap((id) => ['-chardev', `null,id=${id}`]);
  const args = [...hardware(shape, options), ...ends, '-S', '-monitor', 'stdio'];
  const { status, stderr, error } = spawnSync(qemu, args, { input: 'quit\n', timeout: 60_000 });
  if (status === 0) return;
  const why = String(stderr).trim().split('\n').at(-1) || (error?.message ?? 'it says nothing');
  const remedy = shape.accelerator === 'kvm' ? '. --accelerator tcg does without KVM' : '';
  throw new Error(`QEMU cannot make it: ${why}${remedy}`);
}
