// What only some guests need: systemd, and the device model of an HVM guest.
const fs = require('node:fs');
const path = require('node:path');

const { compileProgram } = require('./compile');
const { addSplitKernel } = require('./hvm');

const SYSTEMD_PROGRAMS = [
  '/lib/systemd/systemd',
  '/lib/systemd/systemd-shutdown',
  '/lib/systemd/systemd-journald',
  '/bin/systemctl',
  '/bin/journalctl',
  '/usr/bin/systemd-run',
];
const UNITS = '/lib/systemd/system';
const SYSTEMD_UNITS =
  /\.(target|slice)$|^systemd-(poweroff|reboot|halt)\.service$|^systemd-journald\.(service|socket)$/;
const FIRMWARE = [
  'seabios/bios-256k.bin',
  'qemu/keymaps/en-us',
  'qemu/kvmvapic.bin',
  'qemu/linuxboot.bin',
  'qemu/linuxboot_dma.bin',
];

function addSystemd(tree, root) {
  for (const name of SYSTEMD_PROGRAMS) tree.copyProgram(root, name);
  for (const unit of fs.readdirSync(path.join(root, UNITS), { withFileTypes: true })) {
    const name = `${UNITS}/${unit.name}`;
    if (unit.isFile() && SYSTEMD_UNITS.test(unit.name)) tree.copy(path.join(root, name), name);
  }
  tree.copy(path.join(__dirname, 'agent.service'), `${UNITS}/agent.service`);
  for (const unit of ['agent.service', 'systemd-journald.service']) {
    tree.link(`../${unit}`, `${UNITS}/multi-user.target.wants/${unit}`);
  }
}

function addDeviceModel(tree, { hvm: { root }, tools, kernel }) {
  tree.copyProgram(root, '/usr/libexec/xen-qemu-system-i386');
  const loader = path.join(tools, '../boot/hvmloader');
  tree.copy(loader, loader);
  for (const name of FIRMWARE) {
    tree.copy(path.join(root, 'usr/share', name), `usr/share/${name}`);
  }
  addSplitKernel(tree, kernel);
  const program = tree.at('usr/bin/load-memory');
  compileProgram('x64', 'test/rig/load-memory.c', program, '-lxenforeignmemory');
  tree.copyLibraries('/', program);
}

module.exports = { addDeviceModel, addSystemd };
