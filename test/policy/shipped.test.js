// The units and the ssh drop-in, as systemd and ssh read them. test/xen/daemon-units.test.js runs them.
const assert = require('node:assert/strict');
const { execFileSync, spawnSync } = require('node:child_process');

const { needing } = require('../support/cli');

describe('what is shipped for deployment', () => {
  needing('systemd-analyze')('has a confined daemon', () => {
    const analyze = (...words) => spawnSync('systemd-analyze', words, { encoding: 'utf8' });
    const unit = 'systemd/xen-argo-daemon.service';
    const rated = analyze('security', '--offline=true', '--threshold=25', unit);
    assert.equal(rated.status, 0, rated.stdout + rated.stderr);
  });

  needing('ssh')('sends ssh over Argo for .argo hosts, and for no others', () => {
    // -G prints the settings, and neither looks the host up nor connects.
    const proxyOf = (host) =>
      /^proxycommand (.*)/m.exec(
        execFileSync('ssh', ['-GTF', 'ssh/20-xen-argo.conf', host], { encoding: 'utf8' }),
      )?.[1];
    for (const host of ['web.argo', 'root@5.argo', 'Web.argo.', 'WEB.ARGO']) {
      assert.match(proxyOf(host) ?? host, /^\S+\/xen-argo cat /);
    }
    for (const host of ['localhost', 'argo', 'web.argo.invalid'])
      assert.equal(proxyOf(host), undefined);
  });
});
