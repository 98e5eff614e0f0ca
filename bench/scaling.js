// What one thing costs among many others. Each takes a client and a server, and options.
const { world } = require('../test/support/world');
const { address } = require('./costs');
const { figure, inTurn, median, verdict } = require('./report');
const { measure, WORKS } = require('./works');

const reopen = (actors) => Promise.all(actors.map((actor) => actor.run((own) => own.reopen())));

/** How much slower a work is while `crowd` has things open or going on. It may return their end. */
async function slowdown(actors, name, { rounds, seconds }, crowd) {
  const alone = async () => (await measure(actors, 'argo', WORKS[name], seconds)).rate;
  const among = async () => {
    const disperse = await crowd();
    const rate = await alone();
    await disperse?.();
    await reopen(actors);
    return rate;
  };
  await alone();
  const [one, many] = await inTurn(Math.min(rounds, 3), alone, among);
  return median(one) / median(many);
}

async function crowded(title, actors, options, crowd) {
  for (const name of ['datagrams', 'roundTrips']) {
    const ratio = await slowdown(actors, name, options, crowd);
    console.log(
      `cost with ${title} open, ${name}: ${ratio.toFixed(2)}x, target 1.5x ${verdict(ratio <= 1.5)}`,
    );
  }
}

function manyRings([client, server], options) {
  const openRings = ({ argo, range }, partner) => {
    for (const i of range(127))
      argo.createSocket({ port: 1 + i, partner, ringSize: 1024 }).on('message', () => {});
  };
  return crowded('128 rings', [client, server], options, () =>
    server.run(openRings, client.domain),
  );
}

function manyConnections([client, server], options) {
  const at = address([client, server]);
  const listen = async ({ argo, listening }, at) => {
    const ignore = (stream) => stream.on('error', () => {}).resume();
    await listening(argo.createServer(ignore), at);
  };
  const call = async ({ argo, once, range }, at) => {
    const streams = range(1000).map(() => argo.connect(at).on('error', () => {}));
    await Promise.all(streams.map((stream) => once(stream, 'connect')));
  };
  return crowded('1,000 connections', [client, server], options, async () => {
    await server.run(listen, at);
    await client.run(call, at);
  });
}

/** Each fills a queue or table with so many items and empties it, between two handles of a process. */
const QUEUES = {
  'streams, opened and closed': [
    1000,
    async ({ listening, once, range }, near, far, at, count) => {
      const options = { maxConnectionsPerDomain: count };
      await listening(
        far.createServer(options, (stream) => stream.resume()),
        at,
      );
      const streams = range(count).map(() => near.connect({ ...at, connectTimeout: 0 }).resume());
      await Promise.all(streams.map((stream) => once(stream, 'connect')));
      await Promise.all(streams.map((stream) => once(stream.end(), 'close')));
    },
  ],
  'streams that wait for one ring': [
    500,
    async ({ listening, once, range }, near, far, at, count) => {
      const [options, data] = [{ maxConnectionsPerDomain: count }, Buffer.alloc(3000)];
      const server = far.createServer(options, (stream) => stream.resume());
      await listening(server, { ...at, ringSize: 16_384 });
      const streams = range(count).map(() => near.connect({ ...at, connectTimeout: 0 }).resume());
      await Promise.all(streams.map((stream) => once(stream, 'connect')));
      await Promise.all(streams.map((stream) => once(stream.end(data), 'close')));
    },
  ],
  'queued sends, aborted': [
    2400,
    async ({ range }, near, far, at, count) => {
      far.createSocket({ ...at, ringSize: 48 });
      const socket = near.createSocket({ partner: at.domain });
      const controllers = range(count).map(() => new AbortController());
      const sends = controllers.map(({ signal }) => socket.send('.', at, { signal }));
      for (const controller of controllers.reverse()) controller.abort();
      await Promise.allSettled(sends);
    },
  ],
  'datagram destinations, refused': [
    1000,
    async ({ range }, near, far, { domain }, count) => {
      const socket = near.createSocket({ partner: domain });
      await Promise.allSettled(range(count).map((port) => socket.send('.', { domain, port })));
    },
  ],
  'handles on a bus, opened and closed': [
    30,
    async ({ library, range }, near, far, at, count) => {
      const handles = await Promise.all(range(count).map((i) => library.open({ domain: 200 + i })));
      await Promise.all(handles.map((argo) => argo.close()));
    },
  ],
  'domains of a bus, created, listed and destroyed': [
    12,
    async ({ range, require }, near, far, at, count) => {
      const bus = await require('xen-argo/testing').createBus();
      for (const id of range(count)) await bus.createDomain(id, { name: `guest${id}` });
      await (await bus.open(0)).domains();
      for (const id of range(count)) await bus.destroyDomain(id);
      await bus.close();
    },
  ],
  'rings, opened and closed': [
    12,
    async ({ range }, near, far, { partner }, count) => {
      const sockets = range(count).map(() => far.createSocket({ partner, ringSize: 1024 }));
      await Promise.all(sockets.map((socket) => socket.close()));
    },
  ],
};

async function linear([client], { rounds }) {
  const timed = async (context, source, count, repeats) => {
    let total = 0;
    for (let i = 0; i < repeats; i++) {
      const [near, far] = await Promise.all(
        [101, 102].map((domain) => context.library.open({ domain })),
      );
      const before = process.cpuUsage();
      await (0, eval)(source)(context, near, far, { domain: 102, partner: 101, port: 1 }, count);
      const { user, system } = process.cpuUsage(before);
      total += user + system;
      await Promise.all([near.close(), far.close()]);
    }
    return total / count / repeats;
  };
  for (const [title, [usual, fill]] of Object.entries(QUEUES)) {
    // Both handle as many items in all, so that compiling and collecting weigh the same.
    const once = () => client.run(timed, String(fill), 10 * usual, 1);
    const tenTimes = () => client.run(timed, String(fill), usual, 10);
    await once();
    const [many, few] = (await inTurn(Math.min(rounds, 2), once, tenTimes)).map(median);
    console.log(
      `${title}: ${figure(few)} us of CPU each among ${usual}, ${(many / few).toFixed(2)}x among ten times that, target 2x ${verdict(many <= 2 * few)}`,
    );
  }
}

/** A third domain sends SYNs to an 'any' ring as fast as it can, and reads no answer. */
async function synFlood([client, server], { seconds }) {
  const at = { domain: server.domain, partner: 'any', port: world.port() };
  await server.run(async ({ argo, listening }, at) => {
    const echo = (stream) => stream.on('error', () => {}).pipe(stream);
    await listening(argo.createServer(echo), at);
  }, at);
  const trips = async ({ argo, once }, at, ms) => {
    const stream = argo.connect({ ...at, connectTimeout: 0 });
    await once(stream, 'connect');
    let count = 0;
    const start = performance.now();
    for (; performance.now() < start + ms; count++) await once((stream.write('.'), stream), 'data');
    const each = (performance.now() - start) / count;
    await once(stream.end(), 'close');
    return each;
  };
  await client.run(trips, at, 1000 * seconds);
  const quiet = await client.run(trips, at, 1000 * seconds);
  const flooder = await (await world.newDomain()).actor();
  await flooder.run(({ argo, kept, require }, to) => {
    const { OFFER, SYN, WirePeer } = require('./wire-peer');
    const peer = new WirePeer(argo, 5, to);
    kept.sent = 0;
    const burst = () => {
      for (let i = 0; i < 1000 && peer.send(SYN | OFFER, kept.sent); i++) kept.sent++;
      setImmediate(burst);
    };
    burst();
  }, at);
  const flooded = await client.run(trips, at, 3000 * seconds);
  const rate = (await flooder.run(({ kept }) => kept.sent)) / (3 * seconds);
  await flooder.kill();
  console.log(
    `round trips beside a flood of ${figure(rate)} SYNs/s: ${figure(flooded)} ms each, ${figure(flooded / quiet)}x slower`,
  );
}

module.exports = { scaling: { manyRings, manyConnections, linear, synFlood } };
