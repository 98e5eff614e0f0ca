// The memory that a bulk stream's chunks are cut from is used again once they have been collected.
const assert = require('node:assert/strict');

const { world } = require('../support/world');

const WRITE = 65_536;

/** Sends so many writes, each filled with its number. The receiver keeps a chunk now and then. */
async function transfer(writes) {
  const [client, server] = [await world.peer(), await (await world.here()).actor()];
  const at = { domain: server.domain, partner: client.domain, port: world.port() };
  await server.run(async ({ argo, kept, listening, once }, at) => {
    kept.chunks = [];
    const keepSome = (stream) => {
      let count = 0;
      stream.on('data', (chunk) => count++ % 200 || kept.chunks.push([chunk, Buffer.from(chunk)]));
    };
    const listener = await listening(argo.createServer(keepSome), at);
    kept.done = once(listener, 'connection').then(([stream]) => once(stream, 'close'));
  }, at);
  const send = async ({ argo, once }, at, writes, size) => {
    const stream = argo.connect(at);
    for (let i = 0; i < writes; i++) {
      if (!stream.write(Buffer.alloc(size, 1 + (i % 255)))) await once(stream, 'drain');
    }
    await once(stream.end().resume(), 'close');
  };
  await client.run(send, at, writes, WRITE);
  await server.run(async ({ kept }) => void (await kept.done));
  return server;
}

describe("a bulk receiver's memory", () => {
  it('never changes under a chunk that the program has kept', async () => {
    const server = await transfer(4000);
    const intact = await server.run(({ kept }) => kept.chunks.map(([a, b]) => a.equals(b)));
    assert.ok(intact.length > 10);
    assert.ok(intact.every(Boolean));
  });

  it('is faulted in once, and goes back to Linux when the stream has gone quiet', async () => {
    const writes = 8000;
    const server = await transfer(writes);
    const faults = await server.run(() => process.resourceUsage().minorPageFault);
    assert.ok(faults < (writes * WRITE) / 4096 / 3, `${faults} faults`);
    await server.run(async ({ collectGarbage, kept, until }) => {
      const before = process.memoryUsage.rss();
      kept.chunks = [];
      await until(() => (collectGarbage(), process.memoryUsage.rss() < before - (24 << 20)));
    });
  });
});
