// No `finish`, write callback or clean `close` reports success after a failure.
const assert = require('node:assert/strict');
const { Readable } = require('node:stream');
const { pipeline } = require('node:stream/promises');
const { setImmediate: nextTurn } = require('node:timers/promises');

const { startDaemon } = require('../support/daemon');
const { listening, once, pattern, until } = require('../support/helpers');
const { world } = require('../support/world');

/** The events by which a stream tells how it went, once it has closed. */
function ending(stream) {
  const events = [];
  stream.on('finish', () => events.push('finish')).on('error', ({ code }) => events.push(code));
  return new Promise((resolve) => stream.on('close', () => resolve(events)));
}

for (const way of ['directly', 'through the daemon']) {
  describe(`a stream that has failed, ${way},`, () => {
    let daemon, argo, server, client, peer;
    beforeEach(async () => {
      const bus = await world.bus();
      daemon = way === 'directly' ? undefined : await startDaemon(world.softwarePlace(bus, 1));
      server = (await bus.open(0)).createServer({ allowHalfOpen: true });
      await listening(server, { port: 80, partner: 1 });
      argo = await (daemon?.open() ?? bus.open(1));
      client = argo.connect({ domain: 0, port: 80, allowHalfOpen: true });
      [[peer]] = await Promise.all([once(server, 'connection'), once(client, 'connect')]);
      peer.on('error', () => {});
    });
    /** Resolves once our newest stream has had that peer's reset, which it does not report at once. */
    async function resetBy(itsPeer) {
      itsPeer.destroy();
      await until(() => argo.stats().connections.at(-1).state === 'down');
    }
    const endAfterReset = () => resetBy(peer).then(() => ending(client.end()));

    it('does not finish if the peer ended, and then left with data unread', async () => {
      client.write('unread');
      await once(peer, 'readable');
      peer.end('answer');
      await once(client.resume(), 'end');
      assert.deepEqual(await endAfterReset(), ['ECONNRESET']);
    });

    it('does not finish while unread data puts its error off', async () => {
      peer.write('unread');
      await once(client, 'readable');
      await resetBy(peer);
      const events = ending(client.end());
      for (let turn = 0; turn < 10; turn++) await nextTurn();
      client.read();
      assert.deepEqual(await events, ['ECONNRESET']);
    });

    it('still finishes if the peer took everything before it left', async () => {
      peer.end();
      await once(client.resume(), 'end');
      client.write('read');
      await once(peer, 'data');
      assert.deepEqual(await endAfterReset(), ['finish']);
    });

    it('fails a write, even an empty one, and also with `onread`', async () => {
      const onread = { buffer: Buffer.alloc(100), callback: () => {} };
      const stream = argo.connect({ domain: 0, port: 80, allowHalfOpen: true, onread });
      stream.on('error', () => {}).write('unread');
      const [other] = await once(server, 'connection');
      await once(other, 'readable');
      await once(other.end(), 'finish');
      await resetBy(other);
      const write = (data) =>
        new Promise((resolve) => stream.write(data, (error) => resolve(error?.code)));
      assert.deepEqual(await Promise.all(['', 'more'].map(write)), ['ECONNRESET', 'ECONNRESET']);
    });

    if (way === 'directly') return;
    for (const [cause, act, code] of [
      ['stops', () => daemon.kill('SIGTERM'), 'ECONNRESET'],
      ['revokes it', () => daemon.reload(''), 'EACCES'],
    ]) {
      it(`fails a pipeline whose last bytes are in the daemon when that ${cause}`, async () => {
        peer.end();
        await once(client.resume(), 'end');
        const events = ending(client);
        const piped = pipeline(Readable.from([pattern(700_000)]), client).catch(
          (error) => error.code,
        );
        await until(() => client.writableEnded && client.writableLength === 0);
        await act();
        assert.deepEqual([await piped, await events], [code, [code]]);
      });
    }
  });
}
