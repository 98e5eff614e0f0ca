// A guest of the rig whose pid 1 is systemd, and the example units in it.
const { world } = require('./world');

const UNITS = '/etc/systemd/system';

/** Destroyed after the test. It has `systemctl`, `journalctl` and `systemd-run`. */
function systemdGuest(options) {
  return world.newDomain({ type: 'pvh', systemd: true, ...options });
}

/** Puts the examples in `folder`, with the package installed beside them. */
function installExamples(guest, folder) {
  return guest.sh(`
    mkdir -p ${folder}/node_modules
    cp /project/examples/*.js ${folder}
    ln -sfn /project ${folder}/node_modules/xen-argo
    ln -sf /project/dist/cli/main.js /usr/bin/xen-argo`);
}

/** Installs a unit from the examples. `override` is the text of a drop-in. Nothing is started. */
function installUnit(guest, name, { override = '' } = {}) {
  const script = `
    mkdir -p ${UNITS}/${name}.d
    cp /project/examples/${name} ${UNITS}
    cat >${UNITS}/${name}.d/override.conf
    systemctl daemon-reload`;
  return guest.sh(script, { input: override });
}

/** Runs `systemctl`. A failure comes with the journal. */
function systemctl(guest, words) {
  return guest.sh(`systemctl ${words} || { journalctl -n 40 --no-pager; exit 1; }`);
}

module.exports = { installExamples, installUnit, systemctl, systemdGuest };
