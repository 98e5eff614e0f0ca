// Runs on Xen too, with two domains.
const assert = require('node:assert/strict');

const { listRings } = require('../..');
const {
  hash,
  once,
  outcome,
  pattern,
  range,
  readAll,
  sleep,
  until,
} = require('../support/helpers');
const { echo, usePair } = require('../support/pair');
const { world } = require('../support/world');

describe('streams', () => {
  const pair = usePair();
  const { serve, connect, connected } = pair;
  const there = (key) => pair.peer.run(({ kept, until }, key) => until(() => kept[key]), key);

  describe('data', () => {
    it('comes back whole, written before the connection was made', async () => {
      await serve(echo);
      const data = pattern(3_000_001);
      const stream = connect().end(data);
      const closed = outcome(stream);
      assert.equal(hash(await readAll(stream)), hash(data));
      assert.deepEqual(
        [await closed, stream.bytesRead, stream.bytesWritten],
        ['clean', data.length, data.length],
      );
    });

    it("is cut to fit the peer's ring, however small", async () => {
      await serve(echo, { ringSize: 64 });
      assert.deepEqual(await readAll(connect({ ringSize: 48 }).end(pattern(700))), pattern(700));
    });

    it('keeps its order through gathered writes of every size', async () => {
      await serve(echo);
      const stream = await connected();
      const chunks = range(400).map((i) => pattern(i < 200 ? i % 30 : (i * 977) % 9000, i));
      for (const [i, chunk] of chunks.entries()) {
        if (i % 50 === 0) stream.cork();
        stream.write(chunk);
        if (i % 50 === 49) stream.uncork();
      }
      assert.equal(hash(await readAll(stream.end())), hash(Buffer.concat(chunks)));
    });

    it('keeps its order when large writes pile up for a large ring', async () => {
      const digest = async (stream, { hash, readAll }) => stream.end(hash(await readAll(stream)));
      await serve(digest, { allowHalfOpen: true, ringSize: (1 << 20) - 64 });
      const stream = await connected({ highWaterMark: 1 << 20 });
      const source = pattern(70_000);
      const chunks = range(96).map((i) => source.subarray(i, i + 65_536));
      for (const chunk of chunks) if (!stream.write(chunk)) await once(stream, 'drain');
      assert.equal(String(await readAll(stream.end())), hash(Buffer.concat(chunks)));
    });

    it('arrives on another ring while a flood is being sent, and after it', async () => {
      await serve((stream) => stream.on('error', () => {}).resume(), { ringSize: (1 << 20) - 64 });
      const flood = await connected({ highWaterMark: 1 << 20 });
      const socket = pair.argo.createSocket({ port: pair.back.port, partner: pair.to.domain });
      const heard = [];
      socket.on('message', (data) => heard.push(String(data)));
      const say = ({ argo }, to, text) => argo.createSocket({ partner: to.domain }).send(text, to);

      const chunk = pattern(65_536);
      let said;
      for (let written = 0; heard.length === 0; written++) {
        if (written === 64) said = pair.peer.run(say, pair.back, 'during');
        if (!flood.write(chunk)) await once(flood, 'drain');
      }
      await Promise.all([said, new Promise((resolve) => flood.write(chunk, resolve))]);
      await pair.peer.run(say, pair.back, 'after');
      await until(() => heard.length === 2);
      assert.deepEqual(heard, ['during', 'after']);
      flood.destroy();
    });

    it('is all delivered before the end, though the peer is long gone', async () => {
      await serve((stream, { kept, pattern }) => {
        stream.end(pattern(300_000), () => (kept.gone = !!stream.destroy()));
      });
      const stream = await connected();
      const closed = outcome(stream);
      await there('gone');
      // A reset follows its end only if we have sent it credit, which depends on how the data came.
      await until(() => ['write-only', 'down'].includes(pair.argo.stats().connections[0].state));
      assert.deepEqual(
        [hash(await readAll(stream)), await closed],
        [hash(pattern(300_000)), 'clean'],
      );
    });

    it('stops for a stalled reader, who stalls nobody else and holds little', async () => {
      await serve((stream, { kept }) =>
        kept.stalled ? stream.pipe(stream) : (kept.stalled = stream),
      );
      const stalled = await connected();
      let written = false;
      stalled.end(pattern(4 << 20), () => (written = true));
      assert.equal(String(await readAll(connect().end('lively'))), 'lively');
      await until(() => pair.argo.stats().connections[0].waits.includes('no-credit'));
      const held = await pair.peer.run(({ kept }) => kept.stalled.readableLength);
      assert.ok(!written && held > 0 && held <= 640 << 10, `${held} bytes are held`);
      const rest = async ({ kept, hash, readAll }) => hash(await readAll(kept.stalled));
      assert.equal(await pair.peer.run(rest), hash(pattern(4 << 20)));
    });
  });

  describe('ending', () => {
    it('can be half done', async () => {
      const answerLate = async (stream, { readAll, sleep }) => {
        const { length } = await readAll(stream);
        await sleep(50);
        stream.end(`got ${length}`);
      };
      await serve(answerLate, { allowHalfOpen: true });
      assert.equal(String(await readAll(connect().end('12345'))), 'got 5');
    });

    it('is answered by an end, unless half-open is allowed', async () => {
      await serve((stream) => stream.on('error', () => {}).end());
      assert.equal(await outcome(connect()), 'clean');
      const stream = connect({ allowHalfOpen: true });
      await once(stream, 'end');
      await sleep(50);
      assert.equal(stream.readyState, 'writeOnly');
    });

    it('by destroy is a reset, which comes after the data', async () => {
      await serve((stream) => stream.write('last words', () => stream.destroy()));
      const stream = connect();
      const events = [];
      stream.on('data', (data) => events.push(String(data))).on('end', () => events.push('end'));
      stream.on('close', (hadError) => events.push(hadError));
      assert.deepEqual([await outcome(stream), events], ['ECONNRESET', ['last words', true]]);
    });

    it('by the peer settles a write that waits', async () => {
      await serve((stream) => stream.once('readable', () => stream.destroy()));
      const stream = connect().on('error', () => {});
      const error = await new Promise((resolve) => stream.write(Buffer.alloc(4 << 20), resolve));
      assert.equal(error.code, 'ECONNRESET');
    });

    it("gives back the client's ring", async () => {
      await serve(echo);
      const where = await world.options();
      const stream = await connected();
      assert.deepEqual(
        listRings(where).map(({ port, partner }) => [port, partner]),
        [[stream.localPort, pair.to.domain]],
      );
      await outcome(stream.end());
      await until(() => listRings(where).length === 0);
    });
  });

  describe('connecting', () => {
    it('tells each side who the other is', async () => {
      await serve((stream) => {
        const { remoteDomain, remotePort, remoteAddress, extended } = stream;
        stream.end(
          JSON.stringify([remoteDomain, remotePort, remoteAddress, stream.address(), extended]),
        );
      });
      const stream = connect({ localPort: 12222 });
      assert.deepEqual([stream.readyState, stream.pending], ['opening', true]);
      assert.deepEqual(JSON.parse(await readAll(stream)), [0, 12222, '1.0.0.0', pair.to, true]);
      assert.deepEqual({ domain: stream.remoteDomain, port: stream.remotePort }, pair.to);
    });

    it('fails with a code for each cause', async () => {
      assert.equal(await outcome(connect()), 'ECONNREFUSED');
      assert.equal(await outcome(connect({ domain: world.nobody })), 'ESRCH');
      await pair.peer.run(({ argo, kept }, port) => {
        kept.deaf = argo.registerRing({ port, partner: 0 });
      }, pair.to.port);
      const first = outcome(connect({ localPort: 7, connectTimeout: 100 }));
      assert.equal(await outcome(connect({ localPort: 7 })), 'EADDRINUSE');
      assert.equal(await first, 'ETIMEDOUT');
    });

    it('waits for a server that is not up yet, with no refused send', async () => {
      const { hypervisor } = pair.argo.state;
      const sendv = hypervisor.sendv.bind(hypervisor);
      const results = [];
      hypervisor.sendv = (...args) => results[results.push(sendv(...args)) - 1];
      const stream = connect({ wait: true });
      const answer = readAll(stream.end('early'));
      // By then the pauses between them are at their longest.
      for (let attempts = 0; attempts < 7; attempts++)
        await once(stream, 'connectionAttemptFailed');
      await serve(echo);
      assert.deepEqual(
        [String(await answer), results.filter((result) => result < 0)],
        ['early', []],
      );
    });

    it('stops waiting when the time is up, or on a signal', async () => {
      assert.equal(await outcome(connect({ wait: 50 })), 'ECONNREFUSED');
      assert.equal(
        await outcome(connect({ wait: true, signal: AbortSignal.timeout(50) })),
        'ABORT_ERR',
      );
      assert.equal(await outcome(connect({ signal: AbortSignal.abort() })), 'ABORT_ERR');
    });

    it('emits timeout for an idle stream, and leaves it open', async () => {
      await serve(echo);
      const stream = await connected();
      await once(stream.setTimeout(50), 'timeout');
      assert.equal(String(await readAll(stream.end('alive'))), 'alive');
    });
  });

  describe('a server', () => {
    const call = (count) =>
      pair.peer.run(
        ({ argo, kept, once, range }, to, count) => {
          kept.streams = range(count).map(() => argo.connect(to).on('error', () => {}));
          return Promise.all(
            kept.streams.map((stream) =>
              once(stream, 'connect').then(
                () => 'ok',
                (error) => error.code,
              ),
            ),
          );
        },
        pair.back,
        count,
      );

    for (const limit of ['maxConnections', 'maxConnectionsPerDomain']) {
      it(`refuses what is beyond ${limit}`, async () => {
        const server = await pair.listen({ [limit]: 2 }, echo);
        if (limit === 'maxConnections') server.maxConnections = 2;
        const dropped = once(server, 'drop');
        assert.deepEqual(await call(3), ['ok', 'ok', 'ECONNREFUSED']);
        assert.equal((await dropped)[0].remoteDomain, pair.to.domain);
      });
    }

    it('closes as net does: no new streams, and `close` after the old ones', async () => {
      const server = await pair.listen(echo);
      assert.deepEqual([server.address(), await call(1)], [pair.back, ['ok']]);
      let closed = false;
      server.close(() => (closed = true));
      await pair.peer.run(({ kept }) => void (kept.old = kept.streams[0]));
      assert.deepEqual([await call(1), closed, server.address()], [['ECONNREFUSED'], false, null]);
      const finish = async ({ kept, readAll }) => String(await readAll(kept.old.end('still on')));
      assert.equal(await pair.peer.run(finish), 'still on');
      await until(() => closed);
    });

    it('can listen again while its old streams live', async () => {
      const server = await pair.listen(echo);
      await call(1);
      server.close();
      await pair.listen(echo);
      assert.deepEqual(await call(1), ['ok']);
    });

    it('lets in only its partners', async () => {
      await once(
        pair.argo.createServer(echo).listen({ port: pair.back.port, partner: [0] }),
        'listening',
      );
      assert.deepEqual(await call(1), ['ECONNREFUSED']);
      assert.equal(String(await readAll(pair.argo.connect(pair.back).end('own'))), 'own');
    });

    it('reports a port that is taken, and keeps none of its rings', async () => {
      await pair.listen();
      const server = pair.argo
        .createServer()
        .listen({ port: pair.back.port, partner: [0, pair.to.domain] });
      assert.equal((await once(server, 'error'))[0].code, 'EADDRINUSE');
      assert.equal(pair.argo.notify([pair.back])[0].exists, false);
    });
  });
});
