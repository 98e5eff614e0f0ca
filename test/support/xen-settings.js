// Kernel settings that a test changes inside the rig's guests.
const fs = require('node:fs');

const { world } = require('./world');

/** Sets it until the end of the test. Outside the rig it does nothing. */
function setForTest(file, value) {
  if (!world.onXen) return;
  const before = fs.readFileSync(file);
  fs.writeFileSync(file, String(value));
  world.after(() => fs.writeFileSync(file, before));
}

function allowPages(count) {
  setForTest('/sys/module/xen_gntalloc/parameters/limit', count);
}

function guestType() {
  return fs.readFileSync('/sys/hypervisor/guest_type', 'utf8').trim();
}

module.exports = { allowPages, guestType, setForTest };
