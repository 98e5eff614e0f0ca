// What the daemon's trunks cost, on the software backend. docs/performance.md has the figures.
//
//   node bench/trunk.js [--short] [--only REGEXP]
const { startDaemon } = require('../test/support/daemon');
const { exists, listening, range, sleep } = require('../test/support/helpers');
const { world } = require('../test/support/world');
const { chosen, describeMachine, readOptions } = require('./options');
const { cpuTime, residentBytes } = require('./processes');
const { figure, inTurn, median, verdict } = require('./report');

/** A trunk's size where pages have no limit. */
const RING_SIZE = 131_008;
const [SINK, ECHO] = [80, 81];

/** A daemon whose client has this many guests on this many ports. The measured ports are opened last. */
async function fleet(guests, ports, isCrowded = false) {
  const bus = await world.bus();
  for (const id of range(guests)) await bus.createDomain(id + 1, { name: `web-${id + 1}` });
  const daemon = await startDaemon(world.softwarePlace(bus, 0));
  const [server, client] = [await daemon.actor(), await world.softwarePlace(bus, 1).actor()];
  const [idle, probe] = [await daemon.open(), await bus.open(1)];
  for (const port of range(ports))
    await listening(idle.createServer(), { port: 1000 + port, partner: 'each' });
  await server.run(
    async ({ argo, listening }, ringSize, sink, echo) => {
      const serve = (port, use) =>
        listening(
          argo.createServer((stream) => use(stream.on('error', () => {}))),
          { port, partner: 1, ringSize },
        );
      await serve(sink, (stream) => stream.resume());
      await serve(echo, (stream) => stream.pipe(stream));
    },
    RING_SIZE,
    SINK,
    ECHO,
  );
  // The daemon hands out its rings anew once it knows what the guest speaks.
  await client.run(roundTrips, ECHO, 1);
  for (const port of [SINK, ECHO]) {
    if (exists(probe, { domain: 0, port }) === isCrowded)
      throw new Error(`port ${port} is not as meant`);
  }
  return { client, pid: daemon.running.child.pid };
}

/** Each of these runs in the guest, and resolves to how many operations it did in a second. */
async function roundTrips({ argo, once }, port, seconds) {
  const stream = argo.connect({ domain: 0, port });
  const [message, end] = [Buffer.alloc(64), performance.now() + seconds * 1000];
  let count = 0;
  for (; performance.now() < end; count++) await (stream.write(message), once(stream, 'data'));
  await once(stream.end().resume(), 'close');
  return count / seconds;
}

async function bulk({ argo, once }, port, seconds) {
  const stream = argo.connect({ domain: 0, port });
  const [chunk, start] = [Buffer.alloc(65_536), performance.now()];
  let count = 0;
  for (; performance.now() < start + seconds * 1000; count++) {
    if (!stream.write(chunk)) await once(stream, 'drain');
  }
  await once(stream.end().resume(), 'close');
  return (1000 * count) / (performance.now() - start);
}

/** The median of each contender, after a round that warms it up. */
async function medians({ rounds }, ...contenders) {
  return (await inTurn(rounds + 1, ...contenders)).map((each) => median(each.slice(1)));
}

function report(title, ratio, target, isMet) {
  console.log(`${title}: ${figure(ratio)}, target ${target} ${verdict(isMet)}`);
}

const ROWS = {
  async speed(options) {
    const both = [await fleet(1, 130, true), await fleet(1, 1)];
    for (const [title, work, port] of [
      ['64 KiB writes', bulk, SINK],
      ['round trips', roundTrips, ECHO],
    ]) {
      const [trunk, own] = await medians(
        options,
        ...both.map(
          ({ client }) =>
            () =>
              client.run(work, port, options.seconds),
        ),
      );
      report(
        `${title} on a trunk, against a port's own ring`,
        trunk / own,
        0.9,
        trunk / own >= 0.9,
      );
    }
  },

  async neighbour(options) {
    const { client } = await fleet(1, 130, true);
    const alone = () => client.run(roundTrips, ECHO, options.seconds);
    const beside = async () =>
      (await Promise.all([alone(), client.run(bulk, SINK, options.seconds)]))[0];
    const [quiet, busy] = await medians(options, alone, beside);
    report('a round trip beside a bulk stream, against alone', quiet / busy, 5, quiet / busy <= 5);
  },

  async scale(options) {
    const both = [await fleet(120, 10, true), await fleet(1, 130, true)];
    const cost =
      ({ client, pid }) =>
      async () => {
        const before = cpuTime(pid);
        const rate = await client.run(roundTrips, ECHO, options.seconds);
        return (cpuTime(pid) - before) / rate;
      };
    const [many, one] = await medians(options, ...both.map(cost));
    console.log(
      `the daemon's CPU time for a round trip with 120 guests, against one: ${figure(many / one)}`,
    );
  },

  async idle() {
    const [many, one] = [await fleet(120, 10, true), await fleet(1, 10)];
    // V8 collects what starting has left when the process has been quiet for a while.
    await sleep(15_000);
    const before = cpuTime(many.pid);
    await sleep(10_000);
    const load = (cpuTime(many.pid) - before) / 100_000;
    const more = (residentBytes(many.pid) - residentBytes(one.pid)) / 2 ** 20;
    report('per cent of a core with 120 idle guests', load, 0.5, load < 0.5);
    report('MiB more than with one', more, 30, more <= 30);
  },
};

async function main() {
  const options = readOptions({ rounds: 7, seconds: 1 }, { rounds: 3, seconds: 0.5 });
  console.log(`Software backend, ${describeMachine()}`);
  for (const name of chosen(options, Object.keys(ROWS))) {
    await ROWS[name](options);
    await world.cleanUp();
  }
}

main().finally(() => world.close());
