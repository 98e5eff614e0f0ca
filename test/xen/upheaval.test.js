// What a real host does to a running guest, while traffic flows both ways. Runs in dom0.
const assert = require('node:assert/strict');

const { listening, once, sleep, until } = require('../support/helpers');
const { numberedTraffic } = require('../support/numbered-traffic');
const { world } = require('../support/world');
const { watchKernelLogOf } = require('./kernel-log');

const [STREAM, DATAGRAMS] = [1, 2];
const COMPACT = 'for i in 1 2 3 4 5 6 7 8; do echo 1 >/proc/sys/vm/compact_memory; done';
const SWAP = `for name in zsmalloc lzo-rle zram; do insmod /modules/$name.ko || true; done
  echo 256M >/sys/block/zram0/disksize; mkswap /dev/zram0; swapon /dev/zram0
  mkdir /run/groups; mount -t cgroup2 none /run/groups
  for i in 1 2 3 4; do echo 200M >/run/groups/memory.reclaim || true; done
  awk '/^pswpout/ { exit $2 == 0 }' /proc/vmstat`;

/** Runs in the guest. */
async function join({ argo, kept, once, require }, [streamPort, port]) {
  kept.restores = 0;
  argo.on('restore', () => kept.restores++);
  const socket = argo.createSocket({ port, partner: 0 });
  const stream = argo.connect({ domain: 0, port: streamPort, connectTimeout: 60_000 });
  await once(stream, 'connect');
  kept.traffic = require('./numbered-traffic').numberedTraffic(stream, socket, { domain: 0, port });
}

function upheavals(dom0, guest) {
  const xl = (command, rest = '') => dom0.sh(`xl ${command} ${guest.id} ${rest}`);
  const isPv = guest.guest.type === 'pv';
  const cpus = (count) =>
    until(async () => {
      // Without udev, nothing else brings a returned CPU online.
      if (count === 2) await guest.sh('echo 1 >/sys/devices/system/cpu/cpu1/online || true');
      return Number(await guest.sh('grep -c ^processor /proc/cpuinfo')) === count;
    });
  return {
    // Xen's tools cannot unplug a PVH guest's CPU, and under emulation it must keep to its own.
    ...(isPv && {
      async 'vcpu-set'() {
        for (const count of [1, 2]) await xl('vcpu-set', count).then(() => cpus(count));
      },
      async 'vcpu-pin'() {
        for (const cpu of [0, 1, 'all']) await xl('vcpu-pin', `all ${cpu}`).then(() => sleep(1000));
      },
    }),
    async 'mem-set'() {
      for (const size of ['448m', '512m']) await xl('mem-set', size).then(() => sleep(3000));
    },
    pause: () => xl('pause').then(() => sleep(4000).then(() => xl('unpause'))),
    rename: () => xl('rename', 'other').then(() => xl('rename', guest.name)),
    'a step of the clock': () => guest.sh('date -s @1000000000; sleep 1; date -s @2000000000'),
    snapshot: () => xl('save -c', '/dev/shm/snapshot; rm /dev/shm/snapshot'),
    'a cap on its CPU time': () =>
      xl('sched-credit2 -c 30 -d').then(() => sleep(3000).then(() => xl('sched-credit2 -c 0 -d'))),
    compaction: () => Promise.all([dom0.sh(COMPACT), guest.sh(COMPACT)]),
    swap: () => guest.sh(SWAP),
    async 'a busy neighbour'() {
      const neighbour = await world.newDomain({
        type: 'pv',
        tiny: true,
        cpus: isPv ? undefined : '0',
      });
      await neighbour.sh('for i in 1 2; do timeout 8 sh -c "while :; do :; done" & done; wait');
      await neighbour.destroy();
    },
  };
}

describe('numbered bytes and datagrams, both ways', () => {
  it('arrive whole through all that a host does to a running guest', async () => {
    const [argo, dom0] = [await world.open(), await world.here()];
    const guest = await world.newDomain({ memory: 512 });
    const [actor, newWarnings] = [await guest.actor(), await watchKernelLogOf(guest)];
    const server = await listening(argo.createServer(), { port: STREAM, partner: 'each' });
    const socket = argo.createSocket({ port: DATAGRAMS, partner: guest.id }).pause();
    const [[stream]] = await Promise.all([
      once(server, 'connection'),
      actor.run(join, [STREAM, DATAGRAMS]),
    ]);
    const ours = numberedTraffic(stream, socket.resume(), { domain: guest.id, port: DATAGRAMS });
    world.after(ours.stop);
    const theirs = () =>
      actor.run(({ kept }) => ({ ...kept.traffic.state, restores: kept.restores }));

    for (const [name, upheaval] of Object.entries(upheavals(dom0, guest))) {
      await upheaval();
      console.log(
        `${name}: ${ours.state.bytes} bytes and ${ours.state.datagrams} datagrams so far`,
      );
      const [here, there] = [{ ...ours.state }, await theirs()];
      assert.deepEqual([here.faults, there.faults, there.restores], [[], [], 0], name);
      await until(
        () => ours.state.bytes > here.bytes && ours.state.datagrams > here.datagrams,
        name,
      );
    }

    const [sent, sentBack] = await Promise.all([
      ours.stop(),
      actor.run(({ kept }) => kept.traffic.stop()),
    ]);
    const has = (got, all) => got.bytes === all.bytes && got.datagrams === all.datagrams;
    await until(async () => has(ours.state, sentBack) && has(await theirs(), sent));
    // Linux warns by itself of a returning CPU, and in PV of V8's heap in swap.
    const crashes = (await newWarnings()).filter((line) => /BUG|Oops|g\.e\.|\[xen_/.test(line));
    assert.deepEqual([ours.state.faults, (await theirs()).faults, crashes], [[], [], []]);
    console.log(`to the guest ${JSON.stringify(sent)}, and back ${JSON.stringify(sentBack)}`);
  });
});
