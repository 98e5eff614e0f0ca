// The example units of the proxy, under real systemd. It runs in dom0.
const assert = require('node:assert/strict');

const { startService } = require('../../examples/http-service');
const { listening, once } = require('../support/helpers');
const { systemctl, systemdGuest } = require('../support/systemd');
const { world } = require('../support/world');

const UNITS = 'argo-forward.* argo-vsock@.*';

describe("the proxy's example units", () => {
  it('start on the first client, say when they are ready, and stop cleanly', async () => {
    const [argo, guest] = [await world.open(), await systemdGuest({ type: 'pv' })];
    await once(startService(argo, guest.id, []), 'listening');
    await listening(
      argo.createServer((stream) => stream.end('from dom0')),
      { port: 7, partner: guest.id },
    );
    await guest.sh(`xen-argo install; cd examples; cp ${UNITS} /etc/systemd/system`);
    await systemctl(guest, 'stop xen-argo-daemon.service');
    await systemctl(guest, 'daemon-reload');
    // A guest cannot read names, so the instance is dom0's id.
    const services = 'argo-forward.service argo-vsock@0.service';
    const show = async (property) =>
      (await systemctl(guest, `show --value -p ${property} ${services}`)).trim().split(/\s+/);
    await systemctl(guest, 'start argo-forward.socket argo-vsock@0.socket');
    assert.deepEqual(await show('ActiveState'), ['inactive', 'inactive']);

    const withJournal = (line) => guest.sh(`${line} || { journalctl -n 40 --no-pager; exit 1; }`);
    assert.equal(
      await withJournal('wget -qO- http://127.0.0.1:8080/'),
      `hello, domain ${guest.id}`,
    );
    const client = `net.connect("/run/argo-vsock/0").end("CONNECT 7\\n").pipe(process.stdout)`;
    assert.match(await withJournal(`node -e '${client}'`), /^OK \d+\nfrom dom0$/);
    assert.deepEqual(await show('ActiveState'), ['active', 'active']);

    await systemctl(guest, `stop ${services}`);
    assert.deepEqual(await show('Result'), ['success', 'success']);
    assert.equal(await guest.sh('xen-argo rings'), 'No rings.');

    // It returns once the service has said that it is ready.
    const withoutRoot = 'systemd-run -p Type=notify -p DynamicUser=yes -p CapabilityBoundingSet=';
    await withJournal(`${withoutRoot} /usr/bin/xen-argo proxy tcp:9000 tcp:9001`);
  });
});
