// What only some guests need: systemd, and the device model of an HVM guest.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import { HVM_BODY, HVM_SETUP, splitKernel } from '../hvm';
import type { Layer } from './layer';
import { isFile, System } from './system';

const SYSTEMD_PROGRAMS = [
  '/lib/systemd/systemd',
  '/lib/systemd/systemd-shutdown',
  '/lib/systemd/systemd-journald',
  '/bin/systemctl',
  '/bin/journalctl',
  '/usr/bin/systemd-run',
];
/** From systemd 255. */
const EXECUTOR = '/usr/lib/systemd/systemd-executor';
const UNITS = '/lib/systemd/system';
const SYSTEMD_UNITS =
  /\.(target|slice)$|^systemd-(poweroff|reboot|halt)\.service$|^systemd-journald\.(service|socket)$/;
const DEVICE_MODEL = '/usr/libexec/xen-qemu-system-i386';
const FIRMWARE = [
  'seabios/bios-256k.bin',
  'qemu/keymaps/en-us',
  'qemu/kvmvapic.bin',
  'qemu/linuxboot.bin',
  'qemu/linuxboot_dma.bin',
];

/** A file that is shipped beside dist/lab/index.js. */
export const asset = (name: string): string => join(__dirname, name);

export function addScript(layer: Layer, path: string, name: string): void {
  layer.bytes(path, readFileSync(asset(name)), 0o755);
}

export function addSystemd(layer: Layer, system: System): string {
  for (const path of SYSTEMD_PROGRAMS) system.add(layer, path);
  if (isFile(system.file(EXECUTOR))) system.add(layer, EXECUTOR);
  for (const unit of readdirSync(system.file(UNITS), { withFileTypes: true })) {
    if (unit.isFile() && SYSTEMD_UNITS.test(unit.name)) system.add(layer, `${UNITS}/${unit.name}`);
  }
  layer.file(`${UNITS}/agent.service`, asset('agent.service'));
  for (const unit of ['agent.service', 'systemd-journald.service']) {
    layer.link(`${UNITS}/multi-user.target.wants/${unit}`, `../${unit}`);
  }
  addScript(layer, '/init', 'systemd-init.sh');
  return system.root;
}

export function addDeviceModel(layer: Layer, system: System, kernel: string): string {
  system.add(layer, DEVICE_MODEL);
  for (const name of FIRMWARE) system.add(layer, `/usr/share/${name}`);
  const { setup, body } = splitKernel(readFileSync(kernel));
  layer.bytes(HVM_SETUP, setup);
  layer.bytes(HVM_BODY, body);
  return system.root;
}

export function addMemoryLoader(layer: Layer): string {
  const folder = mkdtempSync(join(tmpdir(), 'xen-argo-lab-'));
  try {
    const args = ['-O2', asset('load-memory.c'), '-lxenforeignmemory'];
    execFileSync('gcc', args, { cwd: folder, stdio: 'pipe' });
    const [path, program] = ['/opt/xen/bin/load-memory', join(folder, 'a.out')];
    new System('/', 'x64').addAs(layer, path, program);
    // The folder is gone by the time that the layer is packed.
    layer.bytes(path, readFileSync(program), 0o755);
  } finally {
    rmSync(folder, { recursive: true });
  }
  return 'gcc';
}
