// How an HVM guest gets its kernel and initramfs. Its firmware would read them from an I/O port,
// which takes many minutes under emulation. So it reads only the kernel's real-mode part, and dom0
// writes the rest into the guest's memory.
const fs = require('node:fs');

const [SETUP, BODY] = ['/guest/hvm-setup', '/guest/hvm-body'];
const [BODY_AT, INITRAMFS_AT] = [16 << 20, 128 << 20];
// From Linux's boot protocol.
const [SECTOR, SETUP_SECTS, CODE32_START, INITRD_ADDR_MAX] = [512, 0x1f1, 0x214, 0x22c];
const [RAMDISK_IMAGE, RAMDISK_SIZE] = [0x218, 0x21c];

/** When the image is packed. */
function addSplitKernel(tree, kernel) {
  const image = fs.readFileSync(kernel);
  const split = (image[SETUP_SECTS] + 1) * SECTOR;
  image.writeUInt32LE(BODY_AT, CODE32_START);
  image.writeUInt32LE(INITRAMFS_AT, RAMDISK_IMAGE);
  // Or the firmware would choose another address for the initramfs.
  image.writeUInt32LE(0, INITRD_ADDR_MAX);
  fs.writeFileSync(tree.at(SETUP), image.subarray(0, split + SECTOR));
  fs.writeFileSync(tree.at(BODY), image.subarray(split));
}

/** In dom0: what changes in xl's configuration, and the addresses and files for load-memory. */
function hvmBoot({ cmdline, ramdisk }) {
  const setup = fs.readFileSync(SETUP);
  setup.writeUInt32LE(fs.statSync(ramdisk).size, RAMDISK_SIZE);
  fs.writeFileSync(SETUP, setup);
  return {
    config: {
      ...{ kernel: SETUP, ramdisk: undefined, vga: 'none', vnc: 0 },
      cmdline: `${cmdline} nokaslr`,
    },
    loads: [
      [BODY_AT, BODY],
      [INITRAMFS_AT, ramdisk],
    ],
  };
}

module.exports = { addSplitKernel, hvmBoot };
