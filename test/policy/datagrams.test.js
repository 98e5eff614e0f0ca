// What a datagram needs of the policy.
const assert = require('node:assert/strict');

const { startDaemon } = require('../support/daemon');
const { listening, once, until } = require('../support/helpers');
const { world } = require('../support/world');

const [WEB, VAULT, TRUNK_PORT] = [5, 7, 0x74726b31];
const DENIED = { code: 'EACCES' };
const asRoot = process.geteuid() === 0 ? it : (title) => it.skip(`${title} (SKIPPED: needs root)`);

describe('a datagram through the daemon', () => {
  let bus, web, vault, daemon, argo;
  async function start(...rules) {
    bus = await world.bus();
    await bus.createDomain(WEB, { name: 'web' });
    await bus.createDomain(VAULT, { name: 'vault' });
    [web, vault] = [await bus.open(WEB), await bus.open(VAULT)];
    daemon = await startDaemon(world.softwarePlace(bus, 0), rules.join('\n'));
    argo = await daemon.open();
  }
  const next = async (socket) => String((await once(socket, 'message'))[0]);

  it('needs only `connect` from a port that the library chose, which hears only answers', async () => {
    await start('allow * connect 8125 web', 'deny * listen,connect * *');
    const [statsd, other] = [8125, 9].map((port) => web.createSocket({ port, partner: 0 }));
    for (const partner of [WEB, 'each', 'any']) {
      const socket = argo.createSocket({ partner });
      await Promise.all([socket.send('count', statsd.address()), next(statsd)]);
      await other.send('unasked', socket.address());
      await statsd.send('answer', socket.address());
      assert.equal(await next(socket), 'answer');
      await assert.rejects(socket.send('x', other.address()), /may not connect to port 9 /);
    }
    assert.throws(() => argo.createSocket({ partner: VAULT }), /may not connect to any port/);
    assert.throws(() => argo.createSocket({ port: 8125, partner: WEB }), /may not listen/);
    await assert.rejects(listening(argo.createServer(), { port: 0, partner: WEB }), DENIED);
  });

  it('does not let such a port hear a domain that may not call', async () => {
    await start('deny * listen * vault', 'allow * listen,connect * *');
    const socket = argo.createSocket({ partner: 'any' });
    await vault.createSocket({ partner: 0 }).send('denied', socket.address());
    await web.createSocket({ partner: 0 }).send('allowed', socket.address());
    assert.equal(await next(socket), 'allowed');
  });

  it('ends such a port when a reload takes `connect` away', async () => {
    await start('allow * connect 8125 web');
    const failure = once(argo.createSocket({ partner: WEB }), 'error');
    await daemon.reload('allow * connect 8125 vault');
    assert.equal((await failure)[0].code, 'EACCES');
  });

  it("cannot claim a port that a rule singles out, or another process's", async () => {
    await start('allow user:4242 listen 0x90000000-0x9000000f web', 'allow * connect * *');
    const direct = (await bus.open(0)).createSocket({ partner: 'any' });
    for (const port of [0x90000001, direct.port])
      assert.throws(() => argo.createSocket({ port, partner: WEB }), /may not listen/);
  });

  asRoot("can neither receive for another user's port nor pose as it", async () => {
    await start('allow * connect * *');
    const { port } = argo.createSocket({ partner: VAULT });
    web.createSocket({ port: 9, partner: 0 });
    const actor = await daemon.actor();
    const intrude = async ({ library }, port) => {
      process.seteuid(4242);
      const argo = await library.open().finally(() => process.seteuid(0));
      const attempts = [
        async () => argo.createSocket({ port, partner: 5 }),
        () => argo.createSocket({ port, partner: [] }).send('x', { domain: 5, port: 9 }),
        () => argo.createSocket({ partner: [] }).send('x', { domain: 5, port: 9 }),
      ];
      return Promise.all(
        attempts.map((it) =>
          it().then(
            () => 'done',
            ({ code }) => code,
          ),
        ),
      );
    };
    assert.deepEqual(await actor.run(intrude, port), ['EACCES', 'EACCES', 'done']);
  });

  it('needs only `listen` to answer the very address that has written', async () => {
    await start('allow * listen 53,54 *');
    const [server, second] = [53, 54].map((port) => argo.createSocket({ port, partner: 'any' }));
    const client = web.createSocket({ port: 1000, partner: 0 });
    await assert.rejects(server.send('early', client.address()), DENIED);
    await Promise.all([client.send('question', server.address()), next(server)]);
    await server.send('answer', client.address());
    assert.equal(await next(client), 'answer');
    await assert.rejects(server.send('x', { domain: WEB, port: 1001 }), DENIED);
    await assert.rejects(server.send('x', { domain: VAULT, port: 1000 }), DENIED);
    await assert.rejects(second.send('x', client.address()), DENIED);

    await bus.destroyDomain(WEB);
    await bus.createDomain(WEB, { name: 'next' });
    (await bus.open(WEB)).createSocket({ port: 1000, partner: 0 });
    const code = () => server.send('x', { domain: WEB, port: 1000 }).catch((error) => error.code);
    assert.equal(
      await until(async () => ((await code()) === 'ESRCH' ? false : [await code()])).then(String),
      'EACCES',
    );
  });

  it("has no way to or from the daemon's own port", async () => {
    await start('allow * listen,connect * *');
    const refusal = { ...DENIED, message: /that port is the daemon's own/ };
    const to = { domain: WEB, port: TRUNK_PORT };
    await assert.rejects(once(argo.connect(to), 'connect'), refusal);
    await assert.rejects(argo.createSocket({ partner: WEB }).send('x', to), refusal);
    assert.throws(() => argo.createSocket({ port: TRUNK_PORT, partner: WEB }), refusal);
  });
});
