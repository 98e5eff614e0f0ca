// Runs on Xen too, with two domains.
// The wire has not changed: streams and datagrams with each earlier release as the peer.
const assert = require('node:assert/strict');

const { hash, pattern, range } = require('../support/helpers');
const { released, RELEASES } = require('../support/released');
const { world } = require('../support/world');

const ROLES = RELEASES.flatMap((commit) => ['server', 'client'].map((role) => [commit, role]));

for (const [commit, role] of ROLES) {
  describe(`with release ${commit} as the ${role}`, () => {
    let client, server, to;

    before(async function () {
      this.timeout(300_000);
      const { folder, missing } = released(commit);
      if (missing) {
        console.log(`      Skipped: ${missing}.`);
        this.skip();
      }
      const start = (place, as) => place.actor({ lasting: true, library: as === role && folder });
      const [here, there] = [await world.here(), await world.there()];
      client = await start(there, 'client');
      server = await start(here, 'server');
    });
    after(async () => {
      for (const actor of [client, server]) await actor?.run(({ argo }) => argo.close());
      await Promise.all([client?.kill(), server?.kill()]);
    });

    /** Each stream goes to `handler(stream, context)`, which travels as text. */
    function serve(handler, options = {}) {
      to = { domain: server.domain, port: world.port() };
      const start = async (context, source, options, at) => {
        const handle = (stream) => (0, eval)(source)(stream, context);
        await context.listening(context.argo.createServer(options, handle), at);
      };
      return server.run(start, String(handler), options, { port: to.port, partner: client.domain });
    }

    it('several streams at once are echoed, with flow control and half-close', async () => {
      await serve((stream) => stream.pipe(stream));
      const size = (i) => (i === 0 ? 3 << 20 : i);
      const call = ({ argo, hash, pattern, readAll }, to, sizes) =>
        Promise.all(
          sizes.map(async (length, i) => {
            const stream = argo.connect({ ...to, connectTimeout: 0 }).end(pattern(length, i));
            return [hash(await readAll(stream)), stream.extended];
          }),
        );
      assert.deepEqual(
        await client.run(call, to, range(12).map(size)),
        range(12).map((i) => [hash(pattern(size(i), i)), true]),
      );
    });

    it('a reset comes after the data, in either direction, and a refusal is one', async () => {
      await serve((stream, { kept, outcome }) => {
        kept.outcome = outcome(stream);
        stream.once(
          'data',
          (data) => data.length > 1 && stream.write(data, () => stream.destroy()),
        );
      });
      const call = async ({ argo, outcome }, to) => {
        const stream = argo.connect(to);
        let received = '';
        stream.on('data', (data) => (received += data)).write('bye');
        const first = await outcome(stream);
        const second = argo.connect(to);
        await new Promise((resolve) => second.write('.', resolve));
        second.destroy();
        return [received, first, await outcome(argo.connect({ ...to, port: 1 }))];
      };
      assert.deepEqual(await client.run(call, to), ['bye', 'ECONNRESET', 'ECONNREFUSED']);
      const heard = ({ kept, until }) => until(async () => (await kept.outcome) === 'ECONNRESET');
      await server.run(heard);
    });

    if (role === 'server') {
      it('pings are answered, both ways', async () => {
        const keepAlive = { keepAlive: true, keepAliveInitialDelay: 1, keepAliveTimeout: 500 };
        if (world.onXen) keepAlive.keepAliveTimeout = 1500;
        await serve((stream) => stream.pipe(stream), keepAlive);
        const call = async ({ argo, readAll, sleep }, options) => {
          const stream = argo.connect(options);
          const answer = readAll(stream);
          await sleep(1100 + options.keepAliveTimeout);
          stream.end('alive');
          return String(await answer);
        };
        assert.equal(await client.run(call, { ...to, ...keepAlive }), 'alive');
      });
    }

    it('datagrams are echoed', async () => {
      const at = { domain: server.domain, port: world.port(), partner: client.domain };
      await server.run(({ argo }, at) => {
        const socket = argo.createSocket(at);
        socket.on('message', (data, from) => socket.send(data, from));
      }, at);
      const call = async ({ argo, once }, at) => {
        const socket = argo.createSocket({ partner: at.domain });
        socket.send('hello', at);
        return String((await once(socket, 'message'))[0]);
      };
      assert.equal(await client.run(call, at), 'hello');
    });
  });
}
