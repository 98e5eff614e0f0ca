// Long traffic between two processes on a software bus, with what each holds as it goes.
//
//   node test/support/soak.js [MESSAGES CONNECTIONS]
const { world } = require('./world');

const STAGES = 10;

function holdings({ collectGarbage, require }) {
  collectGarbage();
  collectGarbage();
  const fs = require('node:fs');
  const { rss, heapUsed, arrayBuffers } = process.memoryUsage();
  const mappings = fs.readFileSync('/proc/self/maps', 'utf8').match(/\/ring-/g)?.length ?? 0;
  return {
    rss,
    heap: heapUsed + arrayBuffers,
    descriptors: fs.readdirSync('/proc/self/fd').length,
    mappings,
  };
}

async function serve({ argo, kept, listening }) {
  kept.next = kept.faults = 0;
  argo.createSocket({ port: 1, partner: 1 }).on('message', (data) => {
    if (data.readUInt32LE() !== kept.next++) kept.faults++;
  });
  // It takes what comes, and never reads it.
  const server = argo.createServer((stream) =>
    stream.on('error', () => {}).once('readable', () => stream.destroy()),
  );
  await listening(server, { port: 2, partner: 1 });
}

async function drive({ argo, kept, numbered, outcome, range }, messages, connections) {
  kept.socket ??= argo.createSocket({ partner: 0 });
  kept.sent ??= 0;
  for (let left = messages; left > 0; left -= 1000) {
    await Promise.all(
      range(Math.min(left, 1000)).map(() =>
        kept.socket.send(numbered(kept.sent++, 64), { domain: 0, port: 1 }),
      ),
    );
  }
  for (let left = connections; left > 0; left -= 10) {
    const calls = range(10).map(() =>
      outcome(argo.connect({ domain: 0, port: 2 }).end(Buffer.alloc(20_000)).resume()),
    );
    const unexpected = (await Promise.all(calls)).find((code) => code !== 'ECONNRESET');
    if (unexpected) throw new Error(`a connection ended with ${unexpected}`);
  }
}

/** Resolves to the messages received and out of order, and to both sides' holdings after each tenth. */
async function soak(messages, connections) {
  const bus = await world.bus();
  const [server, client] = await Promise.all(
    [0, 1].map((id) => world.softwarePlace(bus, id).actor()),
  );
  await server.run(serve);
  const stages = [];
  for (let stage = 0; stage < STAGES; stage++) {
    await client.run(drive, messages / STAGES, connections / STAGES);
    // Rings that have gone are unmapped by a timer. This does it now.
    await server.run(({ argo }) => void argo.state.hypervisor.reclaim());
    stages.push({ server: await server.run(holdings), client: await client.run(holdings) });
  }
  const [received, faults] = await server.run(({ kept }) => [kept.next, kept.faults]);
  return { received, faults, stages };
}

module.exports = { soak };

if (require.main === module) {
  const [messages = 10_000_000, connections = 100_000] = process.argv.slice(2).map(Number);
  const megabytes = (bytes) => Number((bytes / 2 ** 20).toFixed(1));
  soak(messages, connections)
    .then(({ received, faults, stages }) => {
      for (const side of ['server', 'client']) {
        console.log(`The ${side} after each tenth (MiB):`);
        console.table(
          stages.map(({ [side]: held }) => ({
            ...held,
            rss: megabytes(held.rss),
            heap: megabytes(held.heap),
          })),
        );
      }
      console.log(`${received} messages, ${faults} out of order; ${connections} connections`);
      process.exitCode = received === messages && faults === 0 ? 0 : 1;
    })
    .finally(() => world.close());
}
