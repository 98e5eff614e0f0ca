// What the daemon costs, on the software backend. docs/performance.md has the figures.
//
//   node bench/daemon.js [--short] [--only REGEXP]
const net = require('node:net');

const { frame, startDaemon } = require('../test/support/daemon');
const { once, sleep } = require('../test/support/helpers');
const { world } = require('../test/support/world');
const { chosen, describeMachine, readOptions } = require('./options');
const { cpuTime, residentBytes } = require('./processes');
const { figure, inTurn, median, spread, verdict } = require('./report');
const { measure, WORKS } = require('./works');

const ROWS = ['upload', 'download', 'smallWrites', 'roundTrips', 'connects', 'http', 'datagrams'];
const FLOODING = 90;
const STREAMS = 10_000;
const MOST_BYTES_EACH = 32 << 10;

/** The server is behind the daemon, as a service in dom0 would be. */
async function compare(name, options) {
  const work = WORKS[name];
  const [there, here] = [await world.there(), await world.here()];
  const daemon = await startDaemon(here);
  const contender = async (server, ...others) => {
    const actors = [await there.actor(), await server];
    const cpu = () => [...actors, ...others].reduce((sum, { pid }) => sum + cpuTime(pid), 0);
    await measure(actors, 'argo', work, options['warm-up']);
    return async () => {
      const before = cpu();
      const { rate, operations } = await measure(actors, 'argo', work, options.seconds);
      return { rate, cpu: (cpu() - before) / operations };
    };
  };
  const both = [
    await contender(here.actor()),
    await contender(daemon.actor(), daemon.running.child),
  ];
  const results = await inTurn(options.rounds, ...both);
  const costs = results.map((rounds) => median(rounds.map(({ cpu }) => cpu)));
  console.log(`${work.title}: ${(costs[1] / costs[0]).toFixed(2)}x the CPU time`);
  for (const [i, title] of ['direct', 'daemon'].entries()) {
    const rates = results[i].map(({ rate }) => rate);
    console.log(
      `    ${title}  ${spread(rates, work)}, ${figure(costs[i])} µs in all processes for each`,
    );
  }
}

/** Each stream has carried a message both ways, and is then left alone. */
async function idle(title, connect) {
  const server = await (await world.there()).actor();
  const daemon = await startDaemon(await world.here());
  const to = { domain: server.domain, port: world.port() };
  await server.run(async ({ argo, listening }, port) => {
    const echo = (stream) => stream.on('error', () => {}).pipe(stream);
    await listening(argo.createServer({ maxConnectionsPerDomain: 2 * 10_000 }, echo), {
      port,
      partner: 0,
    });
  }, to.port);
  const argo = await daemon.open();
  const streams = [];
  world.after(() => streams.forEach((stream) => stream.destroy()));
  const open = async () => {
    const stream = await connect(argo, daemon, to);
    streams.push(stream);
    stream.write(Buffer.alloc(1024));
    await once(stream, 'data');
  };
  await open();
  const { pid } = daemon.running.child;
  const before = residentBytes(pid);
  for (let done = 0; done < STREAMS; done += 50)
    await Promise.all(Array.from({ length: 50 }, open));
  await sleep(2000);
  const each = (residentBytes(pid) - before) / STREAMS;
  const since = cpuTime(pid);
  await sleep(3000);
  const load = (cpuTime(pid) - since) / 30_000;
  console.log(
    `${figure(STREAMS)} idle ${title}: ${figure(each, 1024)} KiB each in the daemon, target 32 KiB ` +
      `${verdict(each <= MOST_BYTES_EACH)}. It uses ${figure(load)}% of a core, and began with ${figure(before, 1 << 20)} MiB`,
  );
}

/** Runs in an actor, as a user with no `allow` line. Each connection asks again as soon as it can. */
function flood({ kept, require }, count, path, isPlain, requests) {
  kept.refusedBytes = 0;
  const ask = () => {
    const socket = require('node:net')
      .connect(path)
      .on('error', () => {});
    const write = () =>
      socket.write(Buffer.from(requests, 'base64'), (error) => error || setImmediate(write));
    socket.on('data', (data) => (kept.refusedBytes += data.length)).on('close', ask);
    if (isPlain) socket.write('CONNECT 0 1\n');
    else socket.write('HELLO 2\n', write);
  };
  for (let i = 0; i < count; i++) ask();
}

/** One user's connects, one after another, with and without another's flood. It needs root. */
async function flooded(name, { rounds, seconds }) {
  const server = await (await world.there()).actor();
  const daemon = await startDaemon(await world.here(), 'allow user:0 connect * *\n');
  const to = { domain: server.domain, port: world.port() };
  await server.run(async ({ argo, listening }, port) => {
    await listening(
      argo.createServer((stream) => stream.on('error', () => {})),
      { port, partner: 0 },
    );
  }, to.port);
  const argo = await daemon.open();
  const requests = Buffer.concat(Array(256).fill(frame(10, 1, 0, to))).toString('base64');
  const meanMs = async () => {
    const [began, end] = [performance.now(), performance.now() + 1000 * seconds];
    let count = 0;
    for (; performance.now() < end; count++) {
      const stream = argo.connect(to);
      await once(stream, 'connect');
      stream.destroy();
    }
    return (performance.now() - began) / count;
  };
  let bytes = 0;
  const besideFlood = async () => {
    const flooder = await daemon.actor({ wrapper: ['setpriv', '--reuid', '4242'] });
    await flooder.run(flood, FLOODING, daemon.socket, name === 'plainFlood', requests);
    await sleep(500);
    const result = await meanMs();
    bytes += await flooder.run(({ kept }) => kept.refusedBytes);
    await flooder.kill();
    await sleep(1000);
    return result;
  };
  for (let i = 0; i < 3; i++) await meanMs();
  const results = await inTurn(rounds, meanMs, besideFlood);
  const [alone, beside] = results.map(median);
  console.log(
    `A connect beside ${name === 'plainFlood' ? 'plain' : 'framed'} requests that are refused, on ${FLOODING} connections: ` +
      `${(beside / alone).toFixed(2)}x the time, target 3x ${verdict(beside <= 3 * alone)}\n` +
      `    ${figure(beside)} ms, and ${figure(alone)} ms alone. The flood got ${figure(bytes, 1024)} KiB of refusals`,
  );
}

const OTHERS = {
  framedFlood: flooded,
  plainFlood: flooded,
  idleStreams: () => idle('streams of the library', (argo, _, to) => argo.connect(to)),
  idlePlain: () =>
    idle('plain streams', async (_, { socket }, { domain, port }) => {
      const stream = net.connect(socket);
      stream.write(`CONNECT ${domain} ${port}\n`);
      await once(stream, 'data');
      return stream;
    }),
};

async function main() {
  const options = readOptions(
    { rounds: 5, seconds: 0.6, 'warm-up': 2.4 },
    { rounds: 2, seconds: 0.4, 'warm-up': 1.2 },
  );
  console.log(`Software backend, ${describeMachine()}`);
  for (const name of chosen(options, [...ROWS, ...Object.keys(OTHERS)])) {
    await (OTHERS[name] ?? compare)(name, options);
    await world.cleanUp();
  }
}

main().finally(() => world.close());
