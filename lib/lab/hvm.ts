// How an HVM guest gets its kernel and initramfs. Its firmware would read them from an I/O port,
// which takes many minutes under emulation. So it reads only the kernel's real-mode part, and dom0
// writes the rest into the guest's memory.

export const HVM_SETUP = '/guest/hvm-setup';
export const HVM_BODY = '/guest/hvm-body';
export const BODY_AT = 16 << 20;
export const INITRAMFS_AT = 128 << 20;

// From Linux's boot protocol.
const SECTOR = 512;
const SETUP_SECTS = 0x1f1;
const CODE32_START = 0x214;
const RAMDISK_IMAGE = 0x218;
export const RAMDISK_SIZE = 0x21c;
const INITRD_ADDR_MAX = 0x22c;

/** Where a bzImage's real-mode part ends. */
export function setupSize(image: Buffer): number {
  return (image[SETUP_SECTS]! + 1) * SECTOR;
}

export function splitKernel(image: Buffer): { setup: Buffer; body: Buffer } {
  const split = setupSize(image);
  image.writeUInt32LE(BODY_AT, CODE32_START);
  image.writeUInt32LE(INITRAMFS_AT, RAMDISK_IMAGE);
  // Or the firmware would choose another address for the initramfs.
  image.writeUInt32LE(0, INITRD_ADDR_MAX);
  return { setup: image.subarray(0, split + SECTOR), body: image.subarray(split) };
}
