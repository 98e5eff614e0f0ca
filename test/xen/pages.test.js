// Where ring pages come from, which differs between PV and PVH.
const assert = require('node:assert/strict');
const { spawnSync } = require('node:child_process');

const { listRings, reclaimRings } = require('../..');
const { world } = require('../support/world');
const { guestType, setForTest } = require('../support/xen-settings');
const { killAndOverwrite, NEARLY_ALL } = require('./overwrite');
const { flood, rawUnregister } = require('./raw');

describe('ring pages', () => {
  it('overwrite nobody if their killed owner had a mount namespace of its own', async () => {
    const { sent, changed } = await killAndOverwrite(world.port(), { wrapper: ['unshare', '-m'] });
    assert.deepEqual([sent > NEARLY_ALL, changed, reclaimRings().length], [true, 0, 1]);
  });

  const ownRun = ['unshare', '-m', 'sh', '-c', 'mount -t tmpfs run /run && exec "$@"', 'sh'];
  if (guestType() === 'PV') {
    it('overwrite nobody if it had a /run of its own', async () => {
      const port = world.port();
      const { sent, changed } = await killAndOverwrite(port, { wrapper: ownRun });
      assert.deepEqual([sent > NEARLY_ALL, changed, rawUnregister(port)], [true, 0, 0]);
    });

    it('are refused beyond the gntalloc limit, which the error names', async () => {
      const argo = await world.open();
      setForTest('/sys/module/xen_gntalloc/parameters/limit', 40);
      const register = () => argo.registerRing({ port: world.port(), partner: argo.domain });
      const first = register();
      assert.throws(register, { code: 'ENOSPC', message: /xen_gntalloc\.limit \(40 / });
      first.close();
      assert.equal(register().closed, false);
    });
  } else {
    it('are refused to a process with a /run of its own, even if it mounts a ramfs there', async () => {
      const owner = await (await world.here()).actor({ wrapper: ownRun });
      const register = ({ argo }) => argo.registerRing({ port: 1, partner: argo.domain }).port;
      const refusal = { reason: 'unsafe-memory', remedy: /xen-argo doctor/ };
      await assert.rejects(owner.run(register), refusal);
      await owner.run(({ require }) => {
        const mount = (path) => `mkdir ${path} && mount -t ramfs own ${path}`;
        require('node:child_process').execSync(
          `${mount('/run/xen-argo/pages')} && ${mount('/run/xen-argo/pages/held')}`,
        );
      });
      await assert.rejects(owner.run(register), refusal);
    });

    it('of a dead owner are safe from rm and umount', async () => {
      const owner = await (await world.here()).actor();
      await owner.run(
        ({ argo, kept }) => void (kept.ring = argo.registerRing({ port: 1, partner: argo.domain })),
      );
      await owner.kill();
      assert.notEqual(spawnSync('rm', ['-rf', '/run/xen-argo/pages']).status, 0);
      assert.notEqual(spawnSync('umount', ['/run/xen-argo/pages']).status, 0);
      const sent = flood(1);
      assert.ok(listRings()[0].used >= sent && sent > 100_000);
      assert.equal(reclaimRings().length, 1);
    });
  }
});
