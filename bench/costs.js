// What is measured of xen-argo alone, on either backend. Each takes a sender, a receiver and options.
const { world } = require('../test/support/world');
const { inTurn, median, spread, verdict } = require('./report');
const { measure } = require('./sides');
const { startProbe, stopProbe } = require('./timer-probe');

const address = (sender, receiver) => ({
  domain: receiver.domain,
  partner: sender.domain,
  port: world.port(),
});
const ours = (sender, receiver, work, seconds, settings) =>
  measure(sender, receiver, 'argo', work, { ...address(sender, receiver), ...settings }, seconds);
const reopen = (actor) => actor.run((context) => context.reopen());

async function idle(sender, receiver) {
  const at = address(sender, receiver);
  await receiver.run(
    ({ argo, listening }, at) =>
      listening(
        argo.createServer((stream) => stream.on('error', () => {})),
        at,
      ).then(() => {}),
    at,
  );
  await sender.run(
    ({ argo, once }, at) =>
      once(
        argo.connect(at).on('error', () => {}),
        'connect',
      ),
    at,
  );
  const share = await receiver.run(async ({ sleep }) => {
    // Long enough for V8 to finish tidying up after the earlier work.
    await sleep(12_000);
    const before = process.cpuUsage();
    await sleep(10_000);
    const { user, system } = process.cpuUsage(before);
    return (user + system) / 1e5;
  });
  console.log(
    `idle, with a server and a stream: ${share.toFixed(2)}% of a core, target 1% ${verdict(share < 1)}`,
  );
  await Promise.all([sender, receiver].map(reopen));
}

/** `crowd` opens things that then lie idle. */
async function crowded(title, sender, receiver, { rounds, seconds }, crowd) {
  for (const work of ['datagrams', 'roundTrips']) {
    const alone = () => ours(sender, receiver, work, seconds);
    const among = async () => {
      const disperse = await crowd();
      const rate = await alone();
      await Promise.all([disperse?.(), reopen(receiver)]);
      return rate;
    };
    const [one, many] = await inTurn(rounds, alone, among);
    const ratio = median(one) / median(many);
    console.log(
      `cost with ${title} open, ${work}: ${ratio.toFixed(2)}x, target 1.5x ${verdict(ratio <= 1.5)}`,
    );
  }
}

function rings(sender, receiver, options) {
  const openRings = ({ argo, range }, partner) => {
    for (const i of range(127))
      argo.createSocket({ port: 1 + i, partner, ringSize: 1024 }).on('message', () => {});
  };
  return crowded('128 rings', sender, receiver, options, () =>
    receiver.run(openRings, sender.domain),
  );
}

function connections(sender, receiver, options) {
  const listen = ({ argo, listening }) =>
    listening(
      argo.createServer((stream) => stream.on('error', () => {}).resume()),
      { port: 1, partner: 'any' },
    ).then(() => {});
  const call = async ({ kept, library, once, range }, domain) => {
    kept.crowd = await Promise.all(range(8).map((i) => library.open({ domain: 100 + i })));
    const streams = range(1000).map((i) =>
      kept.crowd[i % 8].connect({ domain, port: 1, ringSize: 1024 }),
    );
    await Promise.all(
      streams.map((stream) =>
        once(
          stream.on('error', () => {}),
          'connect',
        ),
      ),
    );
  };
  return crowded('1,000 connections', sender, receiver, options, async () => {
    await receiver.run(listen);
    await sender.run(call, receiver.domain);
    return () => sender.run(({ kept }) => Promise.all(kept.crowd.map((argo) => argo.close())));
  });
}

async function timers(sender, receiver, { seconds }) {
  for (const work of ['datagrams', 'stream']) {
    await ours(sender, receiver, work, seconds);
    await Promise.all([sender.run(startProbe), receiver.run(startProbe)]);
    await ours(sender, receiver, work, 3 * seconds);
    for (const [side, actor] of Object.entries({ sender, receiver })) {
      const { delays, queued, collecting } = await actor.run(stopProbe);
      const [usual, rare, worst] = [0.5, 0.99, 1].map((share) =>
        delays[Math.ceil(share * delays.length) - 1].toFixed(1),
      );
      console.log(
        `timer delay in a flood of ${work}, ${side}: median ${usual} ms, 99% ${rare} ms, worst ${worst} ms, target 10 ms ${verdict(worst < 10)}`,
      );
      console.log(
        `    in the worst: ${queued.toFixed(1)} ms waiting for a CPU, ${collecting.toFixed(1)} ms of garbage collection`,
      );
    }
  }
}

async function memory(sender, receiver) {
  const at = address(sender, receiver);
  await receiver.run(async ({ argo, kept, listening }, at) => {
    kept.samples = [];
    const sample = (stream) => {
      if (stream.bytesRead >= (kept.samples.length + 1) * 2 ** 30)
        kept.samples.push(process.memoryUsage.rss());
    };
    await listening(
      argo.createServer((stream) => stream.on('data', () => sample(stream))),
      at,
    );
  }, at);
  const sent = await sender.run(async ({ argo, once }, at) => {
    const [stream, large, samples] = [argo.connect(at), Buffer.alloc(65536, 1), []];
    for (let i = 1; i <= 10 * 16384; i++) {
      if (!stream.write(large)) await once(stream, 'drain');
      if (i % 16384 === 0) samples.push(process.memoryUsage.rss());
    }
    await once(stream.end().resume(), 'close');
    return samples;
  }, at);
  const received = await receiver.run(({ kept }) => kept.samples);
  for (const [side, samples] of Object.entries({ sender: sent, receiver: received })) {
    const growth = Math.max(...samples.slice(5)) / Math.max(...samples.slice(0, 5));
    const list = samples.map((bytes) => Math.round(bytes / 2 ** 20)).join(' ');
    console.log(`resident MiB after each GiB, ${side}: ${list}, flat ${verdict(growth < 1.1)}`);
  }
  await reopen(receiver);
}

async function startUp() {
  const timed = (load) =>
    `const start = performance.now(); (${load}).open().then(() => console.log(performance.now() - start))`;
  const here = await world.here();
  for (const [name, load] of [
    ['require', "require('xen-argo')"],
    ['import', "await import('xen-argo')"],
  ]) {
    const type = `--input-type=${name === 'import' ? 'module' : 'commonjs'}`;
    const [times] = await inTurn(9, async () =>
      Number((await here.run('node', [type], { input: timed(load) })).stdout),
    );
    console.log(
      `${name} and open: ${spread(times, { unit: 'ms' })}, target 30 ms ${verdict(median(times) < 30)}`,
    );
  }
}

module.exports = { address, costs: { rings, connections, timers, memory, startUp, idle }, ours };
