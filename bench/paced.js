// What a lightly loaded server costs: its CPU time at a fixed rate of requests, beside a Unix socket's.
const { world } = require('../test/support/world');
const { address } = require('./costs');
const { figure, inTurn, median, verdict } = require('./report');

const RATES = [10, 100, 1000];
const TARGET = 1.25;
const WARM_UP_REQUESTS = 20_000;

async function serve({ argo, listening, require }, at) {
  const echo = (stream) => stream.on('error', () => {}).on('data', (data) => stream.write(data));
  await listening((at.path ? require('node:net') : argo).createServer(echo), at);
}

/** With a `rate` of 0 it does not pause. */
async function ask({ argo, kept, once, require, sleep }, at, count, rate) {
  kept.stream ??= (at.path ? require('node:net') : argo).connect(at).on('error', () => {});
  const [request, start] = [Buffer.alloc(64), performance.now()];
  for (let i = 1; i <= count; i++) {
    await once((kept.stream.write(request), kept.stream), 'data');
    const early = rate && start + (1000 * i) / rate - performance.now();
    if (early > 0) await sleep(early);
  }
}

/** Resolves to its actors, and a function that gives the server's microseconds for each request at a rate. */
async function contender(isArgo, seconds) {
  const places = [await world.there(), await world.here()];
  const env = isArgo ? {} : { XEN_ARGO_TEST_NO_HANDLE: '1' };
  const [client, server] = await Promise.all(places.map((place) => place.actor({ env })));
  const at = isArgo ? address([client, server]) : { path: world.file('socket') };
  await server.run(serve, at);
  await client.run(ask, at, WARM_UP_REQUESTS, 0);
  const used = () => server.run(() => process.cpuUsage().user + process.cpuUsage().system);
  const measure = async (rate) => {
    const before = await used();
    await client.run(ask, at, rate * seconds, rate);
    return ((await used()) - before) / (rate * seconds);
  };
  return { actors: [client, server], measure };
}

async function paced(_, { rounds, short }) {
  const both = [await contender(true, short ? 2 : 4), await contender(false, short ? 2 : 4)];
  for (const rate of RATES) {
    const results = await inTurn(
      rounds,
      ...both.map(
        ({ measure }) =>
          () =>
            measure(rate),
      ),
    );
    const [ours, theirs] = results.map(median);
    console.log(
      `a server's CPU at ${rate} requests/s: ${figure(ours)} µs each against ${figure(theirs)}, ` +
        `${(ours / theirs).toFixed(2)}x, target ${TARGET}x ${verdict(ours / theirs <= TARGET)}`,
    );
  }
  // A later row needs all of the domain's rings.
  for (const actor of both.flatMap(({ actors }) => actors)) {
    await actor.run(({ argo }) => argo?.close());
    await actor.kill();
  }
}

module.exports = { paced };
