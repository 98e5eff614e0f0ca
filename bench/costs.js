// What is measured of xen-argo alone, on any backend. Each takes a client and a server, and options.
const { world } = require('../test/support/world');
const { figure, inTurn, median, spread, verdict } = require('./report');
const { startProbe, stopProbe } = require('./timer-probe');
const { measure, WORKS } = require('./works');

const address = ([client, server]) => ({
  domain: server.domain,
  partner: client.domain,
  port: world.port(),
});

/** Leaves both with `kept.stream`. The client echoes. */
async function connectBoth([client, server]) {
  const at = address([client, server]);
  await server.run(async ({ argo, kept, listening, once }, at) => {
    kept.accepted = once(await listening(argo.createServer(), at), 'connection');
  }, at);
  await client.run(({ argo, kept }, at) => {
    kept.stream = argo.connect(at).on('error', () => {});
    kept.stream.pipe(kept.stream);
  }, at);
  await server.run(async ({ kept }) => {
    [kept.stream] = await kept.accepted;
    kept.stream.on('error', () => {});
  });
}

async function idle(actors, { short }) {
  await connectBoth(actors);
  const watch = async ({ sleep }, ms) => {
    // Long enough for V8 to finish tidying up after the earlier work.
    await sleep(ms);
    const before = process.cpuUsage();
    await sleep(ms);
    const { user, system } = process.cpuUsage(before);
    return (user + system) / ms / 10;
  };
  const shares = await Promise.all(actors.map((actor) => actor.run(watch, short ? 3000 : 10_000)));
  for (const [i, side] of ['client', 'server'].entries()) {
    console.log(
      `idle ${side} with a stream: ${shares[i].toFixed(2)}% of a core, target 1% ${verdict(shares[i] < 1)}`,
    );
  }
}

/** What silence adds to a round trip through the client, which in an x86 guest polls. */
async function firstMessage(actors, { short }) {
  await connectBoth(actors);
  const ping = async ({ kept, once, sleep }, count, silenceMs) => {
    const times = [];
    while (times.length < count) {
      // Uneven, so as not to keep step with the polling.
      if (silenceMs) await sleep(silenceMs + ((times.length * 7) % 23));
      const start = performance.now();
      await once((kept.stream.write('.'), kept.stream), 'data');
      times.push(performance.now() - start);
    }
    return times;
  };
  const busy = median(await actors[1].run(ping, 200, 0));
  const delays = (await actors[1].run(ping, short ? 4 : 12, 400)).map((ms) => ms - busy);
  console.log(
    `first message after a silence: ${spread(delays, { unit: 'ms' })} more, target 20 ms ${verdict(Math.max(...delays) <= 20)}`,
  );
}

async function idleStreams([client, server]) {
  const [at, count] = [address([client, server]), 10_000];
  const weigh = ({ collectGarbage }) => {
    collectGarbage();
    const { heapUsed, external, rss } = process.memoryUsage();
    return { kept: heapUsed + external, rss };
  };
  const weighBoth = () => Promise.all([client.run(weigh), server.run(weigh)]);
  await server.run(async ({ argo, listening }, at) => {
    const options = { maxConnectionsPerDomain: 20_000 };
    const ignore = (stream) => stream.on('error', () => {}).resume();
    await listening(argo.createServer(options, ignore), at);
  }, at);
  const before = await weighBoth();
  const connect = async ({ argo, kept, once, range }, at, count) => {
    kept.streams = range(count).map(() => argo.connect({ ...at, connectTimeout: 0 }).resume());
    await Promise.all(
      kept.streams.map((stream) =>
        once(
          stream.on('error', () => {}),
          'connect',
        ),
      ),
    );
  };
  await client.run(connect, at, count);
  const after = await weighBoth();
  for (const [i, side] of ['client', 'server'].entries()) {
    const [kept, rss] = ['kept', 'rss'].map((key) => (after[i][key] - before[i][key]) / count);
    console.log(
      `each of 10,000 idle streams, ${side}: ${figure(kept, 1024)} KiB of heap and buffers, ${figure(rss, 1024)} KiB resident, target 16 KiB ${verdict(Math.max(kept, rss) < 16384)}`,
    );
  }
}

async function timers([sender, receiver], { seconds }) {
  for (const work of ['datagrams', 'upload']) {
    await measure([sender, receiver], 'argo', WORKS[work], seconds);
    await Promise.all([sender.run(startProbe), receiver.run(startProbe)]);
    await measure([sender, receiver], 'argo', WORKS[work], 3 * seconds);
    for (const [side, actor] of Object.entries({ sender, receiver })) {
      const { delays, queued, collecting } = await actor.run(stopProbe);
      const [usual, rare, worst] = [0.5, 0.99, 1].map((share) =>
        delays[Math.ceil(share * delays.length) - 1].toFixed(1),
      );
      console.log(
        `timer delay in a flood (${work}), ${side}: median ${usual} ms, 99% ${rare} ms, worst ${worst} ms, target 10 ms ${verdict(worst < 10)}`,
      );
      console.log(
        `    in the worst: ${queued.toFixed(1)} ms waiting for a CPU, ${collecting.toFixed(1)} ms of garbage collection`,
      );
    }
  }
}

async function memory([sender, receiver]) {
  const at = address([sender, receiver]);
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
    const [times] = await inTurn(5, async () =>
      Number((await here.run('node', [type], { input: timed(load) })).stdout),
    );
    console.log(
      `${name} and open: ${spread(times, { unit: 'ms' })}, target 30 ms ${verdict(median(times) < 30)}`,
    );
  }
}

module.exports = {
  address,
  connectBoth,
  costs: { timers, memory, idleStreams, startUp, firstMessage, idle },
};
