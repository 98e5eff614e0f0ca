// One guest misbehaves towards a service in dom0, while another is served. Runs in dom0.
const assert = require('node:assert/strict');

const { sleep } = require('../support/helpers');
const { world } = require('../support/world');
const { watchKernelLog } = require('./kernel-log');

const SECONDS = Number(process.env.XEN_ARGO_TEST_SECONDS ?? 60);
const PORTS = { streams: 7, datagrams: 8 };
const MIB = 1 << 20;
/** Three times the default budget of one peer domain. */
const MOST_GROWTH = 3 * 64 * MIB;

/** Runs in dom0: an echo service, written without a thought for hostile peers. */
async function serve({ argo, kept, listening }, ports) {
  kept.accepted = {};
  const server = argo.createServer((stream) => {
    kept.accepted[stream.remoteDomain] = (kept.accepted[stream.remoteDomain] ?? 0) + 1;
    stream.on('error', () => {}).pipe(stream);
  });
  await listening(server, { port: ports.streams, partner: 'each' });
  const socket = argo.createSocket({ port: ports.datagrams, partner: 'each' });
  socket.on('message', (data, from) => socket.send(data, from).catch(() => {}));
  kept.most = kept.rss = process.memoryUsage.rss();
  setInterval(() => (kept.most = Math.max(kept.most, process.memoryUsage.rss())), 250);
}

/** Runs in the good guest, until `kept.stop`. Resolves to the times of each kind of call, sorted. */
async function call({ argo, kept, once, readAll, sleep }, ports) {
  const socket = argo.createSocket({ partner: 0 });
  const kinds = {
    async connection(text) {
      const stream = argo.connect({ domain: 0, port: ports.streams, connectTimeout: 60_000 });
      return readAll(stream.end(text));
    },
    async datagram(text) {
      const sent = socket.send(text, { domain: 0, port: ports.datagrams });
      return (await Promise.all([once(socket, 'message'), sent]))[0][0];
    },
  };
  const times = { connection: [], datagram: [] };
  kept.stop = false;
  for (let count = 0; !kept.stop || count < 10; count++) {
    for (const [kind, ask] of Object.entries(kinds)) {
      const started = performance.now();
      if (String(await ask(`call ${count}`)) !== `call ${count}`) throw new Error('a wrong answer');
      times[kind].push(performance.now() - started);
    }
    await sleep(100);
  }
  await socket.close();
  for (const list of Object.values(times)) list.sort((a, b) => a - b);
  return times;
}

/** Runs in the bad guest. It reads nothing, and resolves to how many raw messages Xen took. */
async function misbehave({ argo, pattern, range, require, seeded, sleep, thrown }, ports, seconds) {
  const { DATA, OFFER, SYN, WirePeer } = require('./wire-peer');
  const [random, rubbish] = [seeded(14), pattern(1 << 20)];
  const some = (most) => rubbish.subarray(random(1000)).subarray(0, random(most));
  const to = { domain: 0, port: ports.streams };
  const stall = () => {
    const stream = argo.connect(to).on('error', () => {});
    stream.on('drain', () => stream.write(rubbish)).write(rubbish);
  };
  range(16).forEach(stall);
  const peers = range(4).map((i) => new WirePeer(argo, 100 + i, to));
  const asker = argo.createSocket({ partner: 0 });
  const datagram = (data) =>
    !thrown(() =>
      argo.sendv({
        to: { domain: 0, port: ports.datagrams },
        fromPort: asker.port,
        type: 0x6447724d,
        data,
      }),
    );
  const deeds = [
    (peer) => peer.send(SYN, random(2 ** 31)),
    (peer) => peer.send(SYN | OFFER, random(64)),
    (peer) => peer.send(DATA, random(64), some(30_000)),
    (peer) => peer.send(DATA, random(64), 'x'),
    (peer) => peer.send(random(256), random(64), some(8)),
    (peer) => peer.sendRaw(some(200)),
    (peer) => peer.sendRaw(some(200), random(2 ** 31)),
    () => datagram(some(2)),
    () => datagram(some(30_000)),
  ];
  let taken = 0;
  for (const end = performance.now() + seconds * 1000; performance.now() < end; await sleep(0)) {
    for (let i = 0; i < 50; i++) taken += deeds[random(deeds.length)](peers[random(peers.length)]);
  }
  return taken;
}

function summary(times) {
  const ms = (list, share) => list[Math.floor(share * (list.length - 1))].toFixed(0);
  return Object.entries(times)
    .map(
      ([kind, list]) => `${list.length} ${kind}s, median ${ms(list, 0.5)} ms, worst ${ms(list, 1)}`,
    )
    .join('; ');
}

describe('a hostile guest', () => {
  it(`floods, stalls and sends rubbish for ${SECONDS} s, and another is served`, async () => {
    const newWarnings = watchKernelLog();
    const places = await Promise.all([1, 2].map(() => world.newDomain({ memory: 512 })));
    const small = { env: { NODE_OPTIONS: '--max-old-space-size=128' } };
    const [service, good, bad] = await Promise.all([
      (await world.here()).actor(small),
      ...places.map((place) => place.actor()),
    ]);
    await service.run(serve, PORTS);
    const callWhile = async (meanwhile) => {
      const calls = good.run(call, PORTS);
      const result = await meanwhile;
      await good.run(({ kept }) => (kept.stop = true));
      return [summary(await calls), result];
    };

    const [quiet] = await callWhile(sleep(SECONDS * 100));
    const [loud, taken] = await callWhile(bad.run(misbehave, PORTS, SECONDS));
    const { rss, most, accepted } = await service.run(({ kept }) => kept);
    console.log(`the good guest alone: ${quiet}`);
    console.log(`beside the hostile one: ${loud}`);
    console.log(`the hostile one: ${taken} raw messages, ${accepted[bad.domain]} connections`);
    console.log(
      `the service: ${Math.round(rss / MIB)} MiB resident, at most ${Math.round(most / MIB)}`,
    );
    assert.ok(taken > 100 && accepted[bad.domain] > 16, 'the flood reached the service');
    assert.ok(most - rss < MOST_GROWTH);

    await places[1].destroy();
    await callWhile();
    assert.deepEqual(newWarnings(), []);
  });
});
