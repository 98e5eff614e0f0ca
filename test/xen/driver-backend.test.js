// Runs in dom0: an ordinary user in a guest whose privcmd is closed, with no setting of any kind.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { cli, MAIN, startCli } = require('../support/cli');
const { hash, once, pattern, readAll } = require('../support/helpers');
const { protocols } = require('../support/protocols');
const { world } = require('../support/world');
const { sharedGuest, startDriverPeer, watchGuestLog } = require('./driver-guests');

const kinds = ['restricted', 'lockdown'];
const user = world.ordinaryUser;
/** Twice what the rings and a reader's buffers hold. */
const LARGE = 3 << 20;
const SIZES = [0, 1, 64, 1500, 60_000];

// These travel as text.

function serveProtocol({ argo, listening, require }, name, options) {
  const server = argo.createServer(require('./protocols').protocols[name].serve());
  return listening(server, options).then(() => {});
}

function callProtocol({ argo, hash, require }, name, to) {
  return require('./protocols')
    .protocols[name].call(argo, to)
    .then((all) => all.map(hash));
}

/** Starts one end of a stream, which sends `size` bytes and ends, or else reads to the end. */
async function startEnd(
  { argo, hash, kept, listening, once, outcome, pattern, readAll },
  where,
  size,
) {
  const data = size && Buffer.alloc(size, pattern(100_003));
  const use = async (stream) =>
    data ? outcome(stream.end(data).resume()) : hash(await readAll(stream));
  if (!('partner' in where)) return void (kept.result = use(argo.connect(where)));
  const server = await listening(argo.createServer(), where);
  kept.result = once(server, 'connection').then(([stream]) => use(stream));
}

const result = ({ kept }) => kept.result;

function echoDatagrams({ argo }, options) {
  const socket = argo.createSocket(options);
  socket.on('message', (data, from) => socket.send(data, from));
}

/** Resolves to how many came back as they were sent, and in order. */
async function sendDatagrams({ argo, pattern, range }, to, sizes, count) {
  const socket = argo.createSocket({ partner: to.domain });
  const sent = range(count).map((i) => pattern(sizes[i % sizes.length], i));
  for (const data of sent) socket.send(data, to);
  let good = 0;
  for await (const { data, from } of socket)
    if (!data.equals(sent[good]) || from.port !== to.port || ++good === count) break;
  return good;
}

describe('the driver backend', () => {
  /** Each has a `place` and an `actor`. */
  const sides = {};
  const largeHash = hash(Buffer.alloc(LARGE, pattern(100_003)));

  before(async () => {
    const start = async (kind) => {
      const place = await sharedGuest(kind);
      sides[kind] = { place, trouble: await watchGuestLog(place) };
      sides[kind].actor = await place.actor({ ...user, lasting: true });
    };
    const place = await world.here();
    sides.dom0 = { place, actor: await place.actor({ lasting: true }) };
    await Promise.all(kinds.map(start));
  });
  afterEach(() =>
    Promise.all(Object.values(sides).map(({ actor }) => actor.run((context) => context.reopen()))),
  );
  after(() => Promise.all(Object.values(sides).map(({ actor }) => actor?.kill())));

  /** An address in `server`, and what a listener there for `client` takes. */
  function addresses(client, server) {
    const port = world.port();
    return [
      { domain: server.place.id, port },
      { port, partner: client.place.id },
    ];
  }

  // driver-seam.test.js has the driver against our rings, in each role.
  describe('at both ends', () => {
    const both = () => kinds.map((kind) => sides[kind]);

    it('HTTP', async () => {
      const [client, server] = both();
      const [to, at] = addresses(client, server);
      await server.actor.run(serveProtocol, 'http', at);
      assert.deepEqual(
        await client.actor.run(callProtocol, 'http', to),
        protocols.http.expected.map(hash),
      );
    });

    it('TLS', async () => {
      const [client, server] = both();
      const [to, at] = addresses(client, server);
      await server.actor.run(serveProtocol, 'tls', at);
      const call = async ({ argo, hash, pattern, require }, to) => {
        const secure = require('node:tls').connect({
          socket: argo.connect(to),
          ciphers: 'PSK+HIGH',
          checkServerIdentity: () => {},
          pskCallback: () => ({ psk: Buffer.alloc(16, 7), identity: 'test' }),
        });
        secure.write(pattern(200_000));
        const parts = [];
        // Without half-close, the answer has to come before the end.
        for await (const part of secure)
          if (Buffer.concat((parts.push(part), parts)).length === 200_000) secure.end();
        return hash(Buffer.concat(parts));
      };
      assert.equal(await client.actor.run(call, to), hash(pattern(200_000)));
    });

    it('megabytes each way, each ended by its sender', async () => {
      const [client, server] = both();
      for (const sender of [client, server]) {
        const [to, at] = addresses(client, server);
        await server.actor.run(startEnd, at, sender === server && LARGE);
        await client.actor.run(startEnd, to, sender === client && LARGE);
        const expected = [client, server].map((side) => (side === sender ? 'clean' : largeHash));
        assert.deepEqual(
          await Promise.all([client.actor.run(result), server.actor.run(result)]),
          expected,
        );
      }
    });

    it('datagrams', async () => {
      const [client, server] = both();
      const [to, at] = addresses(client, server);
      await server.actor.run(echoDatagrams, at);
      assert.equal(await client.actor.run(sendDatagrams, to, SIZES, 50), 50);
    });

    it('datagrams that end() finds unread', async () => {
      const [client, server] = both();
      const [to, at] = addresses(client, server);
      const send = ({ argo, range }, to, count) => {
        const socket = argo.createSocket({ partner: to.domain });
        return Promise.all(range(count).map((i) => socket.send(`${i}`, to)));
      };
      await server.actor.run(({ argo, kept }, at) => void (kept.sink = argo.createSocket(at)), at);
      await client.actor.run(send, to, 200);
      await server.actor.run(({ kept }) => void (kept.ended = kept.sink.end()));
      await assert.rejects(client.actor.run(send, to, 1), { code: 'ECONNREFUSED' });
      const isInOrder = await server.actor.run(async ({ kept, range }) => {
        const seen = [];
        kept.sink.on('message', (data) => seen.push(data));
        await kept.ended;
        return seen.join() === range(200).join();
      });
      assert.ok(isInOrder);
    });
  });

  for (const kind of kinds) {
    describe(`in a guest under ${kind === 'lockdown' ? 'lockdown' : 'restricted privcmd'}`, () => {
      const guest = () => sides[kind].place;

      it("is what 'auto' takes, and says what it cannot do", async () => {
        const found = await sides[kind].actor.run(({ argo, library, thrown }) => ({
          facts: [process.getuid(), argo.backend, argo.domain, Object.values(argo.capabilities)],
          refused: [
            () => argo.registerRing({ port: 1, partner: 0 }),
            () => argo.sendv({ to: { domain: 0, port: 1 }, data: Buffer.of(1) }),
            () => argo.notify(),
            () => argo.createSocket({ partner: 0, type: 7 }),
            () => library.listRings(),
          ].map((action) => thrown(action)?.code),
          reclaimed: library.reclaimRings(),
        }));
        assert.deepEqual(found, {
          facts: [user.uid, 'driver', 0x7ff4, Array(5).fill(false)],
          refused: Array(5).fill('ENOTSUP'),
          reclaimed: [],
        });
      });

      it('passes the doctor as root too, and gives a stranger both remedies', async () => {
        const doctor = async (options) =>
          JSON.parse((await cli(guest(), 'doctor --json', options)).stdout);
        const [ours, roots, strangers] = await Promise.all(
          [user, {}, { uid: 1, gid: 1 }].map(doctor),
        );
        assert.deepEqual([ours.ok, ours.backend, ours.domain], [true, 'driver', undefined]);
        assert.deepEqual([roots.ok, roots.backend, roots.domain], [true, 'driver', guest().id]);
        const why = kind === 'lockdown' ? /lockdown/ : /refuses hypercalls/;
        assert.match(roots.checks.find(({ name }) => name === 'privcmd').detail, why);
        assert.deepEqual([strangers.ok, strangers.reason], [false, 'no-permission']);
        assert.match(strangers.remedy, /Run as root.*driver backend.*udev rule/);
      });

      // Lockdown only decides the backend. That guest carries traffic above, as a server.
      if (kind === 'lockdown') return;

      describe('with C on the driver', () => {
        const other = () => sides[kinds.find((each) => each !== kind)].place;

        it('megabytes go there and come back', async () => {
          const [{ actor }, to] = [sides[kind], { domain: other().id, port: world.port() }];
          const receiver = await startDriverPeer(
            other(),
            'listen',
            guest().id,
            to.port,
            'receive',
            '/tmp/large',
          );
          await actor.run(startEnd, to, LARGE);
          assert.deepEqual([await actor.run(result), (await receiver.done).code], ['clean', 0]);
          assert.equal(await other().sh('md5sum </tmp/large | cut -c-32'), largeHash);

          // If it closed at once, our driver could drop the last segments.
          await actor.run(startEnd, { port: to.port, partner: to.domain }, 0);
          await startDriverPeer(
            other(),
            'connect',
            guest().id,
            to.port,
            'send',
            '/tmp/large',
            3_000_000,
          );
          assert.equal(await actor.run(result), largeHash);
          await other().sh('rm /tmp/large');
        });

        it('datagrams', async () => {
          const to = { domain: other().id, port: world.port() };
          await startDriverPeer(other(), 'datagram', guest().id, to.port, 'echo', 50);
          assert.equal(await sides[kind].actor.run(sendDatagrams, to, SIZES, 50), 50);
        });
      });

      describe('the command', () => {
        const text = pattern(150_000).toString('hex');

        it('cat sends and receives', async () => {
          const port = world.port();
          const listener = await startCli(guest(), `cat -l -d 0 -p ${port}`, user);
          const argo = await world.open();
          argo.connect({ domain: guest().id, port }).end(text.slice(0, 5000));
          assert.deepEqual([(await listener.done).code, listener.stdout], [0, text.slice(0, 5000)]);

          await sides.dom0.actor.run(startEnd, { port, partner: guest().id }, 0);
          const line = `cat /project/README.md | node ${MAIN} cat -d 0 -p ${port}`;
          await guest().sh(line, user);
          assert.equal(await sides.dom0.actor.run(result), hash(fs.readFileSync('README.md')));
        });

        it('exec joins a command to a stream', async () => {
          const port = world.port();
          await startCli(guest(), `exec -l -d 0 -p ${port} -- head -n 1`, user);
          const stream = (await world.open()).connect({ domain: guest().id, port });
          stream.write(`${text}\n`);
          assert.equal(hash(await readAll(stream)), hash(`${text}\n`));
        });

        it('proxy carries HTTP to dom0', async () => {
          const port = world.port();
          const web = require('node:http').createServer((_, response) => response.end(text));
          const server = (await world.open()).createServer((stream) =>
            web.emit('connection', stream),
          );
          await once(server.listen({ port, partner: guest().id }), 'listening');
          await startCli(guest(), `proxy -p ${port}`, user);
          const line = `wget -qO- http://127.0.0.1:${port}/ | md5sum | cut -c-32`;
          assert.equal(await guest().sh(line, user), hash(text));
        });
      });
    });
  }

  describe('after all that', () => {
    it('the kernel logs are clean', async () => {
      for (const kind of kinds) assert.deepEqual(await sides[kind].trouble(), []);
    });
  });
});
