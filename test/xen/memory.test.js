const assert = require('node:assert/strict');
const { execSync, spawnSync } = require('node:child_process');
const fs = require('node:fs');

const { listRings, reclaimRings } = require('../..');
const { pattern, range, sleep } = require('../support/helpers');
const { world } = require('../support/world');
const { killAndOverwrite, NEARLY_ALL } = require('./overwrite');
const { rawSend, statistic } = require('./raw');

const ECONNREFUSED = -111;

describe('ring memory', () => {
  it("a killed owner's ring overwrites nobody", async () => {
    const port = world.port();
    const { sent, changed } = await killAndOverwrite(port);
    assert.ok(sent > NEARLY_ALL, 'the dead ring took the messages');
    assert.equal(changed, 0);
    assert.deepEqual(
      listRings().map((ring) => [ring.port, ring.alive, ring.used > NEARLY_ALL]),
      [[port, false, true]],
    );
    assert.equal(reclaimRings().length, 1);
    assert.equal(rawSend(port, Buffer.alloc(1)), ECONNREFUSED);
  });

  it('keeps traffic intact through compaction', async () => {
    // Ring pages among holes, so that compaction has reason to move them.
    fs.mkdirSync('/tmp/holes');
    world.after(() => fs.rmSync('/tmp/holes', { recursive: true }));
    for (const i of range(1000)) fs.writeFileSync(`/tmp/holes/${i}`, Buffer.alloc(32768));
    for (const i of range(500)) fs.rmSync(`/tmp/holes/${2 * i}`);
    const argo = await world.open();
    const to = { domain: argo.domain, port: world.port() };
    const ring = argo.registerRing({ port: to.port, partner: argo.domain, size: 2 << 20 });

    const movedBefore = statistic('/proc/vmstat', 'pgmigrate_success');
    const loop = 'for i in 1 2 3 4 5 6; do echo 1 >/proc/sys/vm/compact_memory; done';
    let compacting = true;
    const compactor = (await world.here())
      .run('sh', ['-c', loop])
      .finally(() => (compacting = false));
    const source = pattern(300_000);
    for (let i = 0, after = 30; after > 0; i++, after -= !compacting) {
      const data = Buffer.from(source.subarray(i % 1000));
      argo.sendv({ to, data });
      assert.ok(ring.read().data.equals(data), `message ${i}`);
      await sleep(0);
    }
    assert.equal((await compactor).code, 0);
    const moved = statistic('/proc/vmstat', 'pgmigrate_success') - movedBefore;
    assert.ok(moved > 100, `only ${moved} pages moved`);
  });

  it('sends from pages that are swapped out', async () => {
    execSync(`for m in zsmalloc lzo-rle zram; do insmod /modules/$m.ko; done 2>/dev/null
      echo 256M >/sys/block/zram0/disksize && mkswap /dev/zram0 && swapon /dev/zram0 &&
      mount -t cgroup2 none /sys/fs/cgroup && echo +memory >/sys/fs/cgroup/cgroup.subtree_control &&
      mkdir /sys/fs/cgroup/swapped`);
    world.after(() => execSync('swapoff /dev/zram0'));
    const argo = await world.open();
    const to = { domain: argo.domain, port: world.port() };
    const ring = argo.registerRing({ port: to.port, partner: argo.domain, size: 2 << 20 });

    // Only memory taken from here on belongs to the group.
    fs.writeFileSync('/sys/fs/cgroup/swapped/cgroup.procs', String(process.pid));
    const data = Buffer.alloc(40 << 20)
      .subarray(0, 1 << 20)
      .fill(pattern(4099));
    spawnSync('sh', ['-c', 'echo 8M >/sys/fs/cgroup/swapped/memory.reclaim']);
    const swapped = () => statistic('/proc/self/status', 'VmSwap');
    assert.ok(swapped() >= 1000, `the buffer is swapped out (${swapped()} KiB)`);
    argo.sendv({ to, data });
    assert.ok(ring.read().data.equals(Buffer.alloc(1 << 20, pattern(4099))));
  });
});
