// QEMU's command line for each kind of machine.
const fs = require('node:fs');

/** Options for the kernel, which turn off what only costs time here. */
const HASTE = 'mitigations=off init_on_alloc=0 cryptomgr.notests';
const LINUX = `console=hvc0 loglevel=4 ${HASTE}`;
// With every feature of "max" a PV dom0 crashes at once, and with rdtscp a PVH guest hangs.
// With erms, Linux copies and clears memory with instructions that QEMU runs a byte at a time.
const TCG_CPU = 'max,-la57,-pku,-pks,-rdtscp,-erms';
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

function accelerator({ arch }) {
  return arch === 'x64' && kvmIsUsable() ? 'KVM' : 'TCG';
}

function x86(inputs, { kernel, initramfs, options, cpus, counted }) {
  const { pvhDom0 } = inputs;
  const tcg = ['-accel', 'tcg', '-cpu', pvhDom0 ? TCG_CPU : `${TCG_CPU},-smap,-smep`];
  const dom0 = pvhDom0 ? 'dom0=pvh' : '';
  return [
    'qemu-system-x86_64',
    ...(accelerator(inputs) === 'KVM' && !counted ? ['-accel', 'kvm', '-cpu', 'host'] : tcg),
    // The machine's clock then moves a nanosecond for each instruction, and jumps over idle time.
    ...(counted ? ['-icount', 'shift=0,sleep=off'] : []),
    ...(pvhDom0 ? ['-smp', '1', '-device', 'intel-iommu'] : ['-smp', `${cpus}`]),
    ...['-M', 'q35', '-serial', 'chardev:console', '-serial', 'chardev:results'],
    ...['-initrd', `${kernel} ${LINUX} results=/dev/ttyS1,${initramfs}`],
    ...['-append', `console=com1 dom0_mem=2G,max:2G bootscrub=0 ${FPU} ${dom0} ${options}`],
  ];
}

function arm64(inputs, { kernel, initramfs, options }) {
  return [
    'qemu-system-aarch64',
    ...['-M', 'virt,virtualization=on,gic-version=3', '-cpu', 'cortex-a72', '-smp', '2'],
    ...['-serial', 'chardev:console', '-device', 'pci-serial,chardev=results'],
    '-device',
    `guest-loader,addr=0x49000000,kernel=${kernel},bootargs=${LINUX} results=/dev/ttyS0`,
    ...['-device', `guest-loader,addr=0x60000000,initrd=${initramfs}`],
    ...['-append', `dom0_mem=2G bootscrub=0 ${options}`],
  ];
}

/** The program and its arguments. Results come on its stdout. */
function qemuCommand(inputs, boot) {
  return [
    ...{ x64: x86, arm64 }[inputs.arch](inputs, boot),
    ...['-kernel', boot.xen, '-m', '5G', '-nic', 'none', '-display', 'none', '-monitor', 'none'],
    ...['-chardev', `file,id=console,path=${boot.consoleFile}`, '-chardev', 'stdio,id=results'],
    '-no-reboot',
  ];
}

module.exports = { accelerator, HASTE, qemuCommand };
