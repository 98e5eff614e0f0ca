// What the daemon does with its policy. test/policy/ has the file itself.
const assert = require('node:assert/strict');

const { startDaemon } = require('../support/daemon');
const {
  exists,
  listening,
  once,
  outcome,
  range,
  readAll,
  thrown,
  until,
} = require('../support/helpers');
const { world } = require('../support/world');

describe("the daemon's policy", () => {
  const [WEB, DB, VAULT] = [5, 6, 7];
  const guests = {};
  let bus, daemon, argo, port;
  let lastDomain = 10;
  before(async () => {
    bus = await require('xen-argo/testing').createBus();
    for (const [id, name] of [
      [WEB, 'web-1'],
      [DB, 'db'],
      [VAULT, 'vault'],
    ]) {
      await bus.createDomain(id, { name });
      guests[id] = await bus.open(id);
    }
    daemon = await startDaemon(world.softwarePlace(bus, 0), '', { lasting: true });
  });
  after(async () => (await daemon.stop(), bus.close()));
  beforeEach(async () => {
    argo = await daemon.open();
    port = world.port();
  });

  const echo = (stream) => stream.on('error', () => {}).pipe(stream);
  /** `#` stands for the test's port. */
  const allow = (...lines) => daemon.reload(lines.join('\n').replaceAll('#', port));
  const call = (from, to) =>
    readAll(from.connect({ port, ...to }).end('yes')).then(String, (error) => error.code);
  const callIn = (id) => call(guests[id], { domain: 0 });
  const decisions = async () =>
    (await daemon.audit())
      .filter((line) => line.port === port && line.event !== 'end')
      .map(({ verdict, action, domain }) => `${verdict} ${action} ${domain}`);

  async function serveIn(guest) {
    const server = await listening(guest.createServer(echo), { port, partner: 0 });
    world.after(() => server.close());
  }

  it('decides a connect by the name, however the domain is spelled, and says what was denied', async () => {
    await allow('deny * connect * vault', 'allow * connect # *');
    await Promise.all([serveIn(guests[DB]), serveIn(guests[VAULT])]);
    assert.equal(await call(argo, { domain: DB }), 'yes');
    for (const to of [{ domain: VAULT }, { host: 'Vault.argo' }, { host: '1.0.0.7' }]) {
      const [error] = await once(argo.connect({ ...to, port }), 'error');
      assert.equal(error.code, 'EACCES');
      assert.match(error.message, RegExp(`may not connect to port ${port} of domain 7: line 1 `));
    }
    assert.deepEqual(await decisions(), ['allow connect 6', ...Array(3).fill('deny connect 7')]);
  });

  it('follows the incarnation when an id passes on', async () => {
    await allow('deny * connect * secret-*', 'allow * connect # *');
    const id = ++lastDomain;
    for (const [name, expected] of [
      ['open', 'yes'],
      ['secret-1', 'EACCES'],
      ['other', 'yes'],
    ]) {
      await bus.createDomain(id, { name });
      await serveIn(await bus.open(id));
      assert.equal(await call(argo, { domain: id }), expected, name);
      await bus.destroyDomain(id);
    }
    assert.equal(await call(argo, { domain: id }), 'ESRCH');
  });

  it('needs `listen` for a server, a datagram socket and a source port', async () => {
    await allow('allow * listen # db', 'allow * connect * *');
    await serveIn(guests[WEB]);
    const refusal = { code: 'EACCES', message: /may not listen on port \d+ for domain 5/ };
    await assert.rejects(listening(argo.createServer(), { port, partner: WEB }), refusal);
    assert.throws(() => argo.createSocket({ port, partner: WEB }), refusal);
    await assert.rejects(
      once(argo.connect({ domain: WEB, port, localPort: port }), 'connect'),
      refusal,
    );
    const socket = argo.createSocket({ port, partner: DB });
    await assert.rejects(socket.send('from a port that is for db', { domain: WEB, port }), refusal);
  });

  it("needs `connect` for each datagram, and carries none that is a stream's frame", async () => {
    await allow('allow * listen # *', 'allow * connect # db');
    const socket = argo.createSocket({ port, partner: [WEB, DB] });
    const far = guests[DB].createSocket({ port, partner: 0 });
    world.after(() => far.close());
    await Promise.all([socket.send('1', far.address()), once(far, 'message')]);
    for (const to of [
      { domain: WEB, port },
      { domain: DB, port: port + 1 },
    ]) {
      await assert.rejects(socket.send('2', to), { code: 'EACCES', message: /may not connect/ });
    }
    await allow('allow * listen # *');
    await assert.rejects(socket.send('3', far.address()), { code: 'EACCES' });
    assert.equal(
      thrown(() => argo.createSocket({ port, partner: VAULT, type: 0x3574526d })).code,
      'ENOTSUP',
    );
  });

  it("takes 'each' for each that it allows, now and later", async () => {
    await allow('allow * listen # web-*');
    const errors = [];
    const server = argo.createServer(echo).on('partnerError', (error) => errors.push(error));
    await listening(server, { port, partner: 'each' });
    assert.deepEqual(
      [server.partners, await callIn(WEB), await callIn(DB)],
      [[WEB], 'yes', 'ECONNREFUSED'],
    );
    const id = ++lastDomain;
    await bus.createDomain(id, { name: 'web-2' });
    world.after(() => bus.destroyDomain(id));
    await allow('allow * listen # web-*,db');
    await until(() => String(server.partners) === String([WEB, DB, id]));
    assert.deepEqual(errors, []);
    await assert.rejects(listening(argo.createServer(), { port: world.port(), partner: 'each' }), {
      code: 'EACCES',
    });
  });

  it("decides on each caller and each sender of a ring for 'any'", async () => {
    await allow('deny * listen * vault', 'allow * listen * *');
    await listening(argo.createServer(echo), { port, partner: 'any' });
    assert.deepEqual([await callIn(VAULT), await callIn(DB)], ['ECONNREFUSED', 'yes']);
    assert.deepEqual(await decisions(), ['allow listen any', 'deny listen 7', 'allow listen 6']);

    const socket = argo.createSocket({ port: port + 1000, partner: 'any' });
    const id = ++lastDomain;
    await bus.createDomain(id, { name: 'new' });
    for (const guest of [guests[VAULT], await bus.open(id)]) {
      const sender = guest.createSocket({ partner: 0 });
      await sender.send('.', socket.address());
      await sender.close();
    }
    assert.equal((await once(socket, 'message'))[1].domain, id);
  });

  it('at SIGHUP ends what is no longer allowed, and nothing else', async () => {
    await allow('allow * listen * *', 'allow * connect * *');
    await Promise.all([serveIn(guests[WEB]), serveIn(guests[DB])]);
    const server = await listening(argo.createServer(echo), { port, partner: [WEB, DB] });
    server.on('partnerError', () => {});
    const socket = argo.createSocket({ port: port + 1000, partner: DB });
    const [kept, cut] = [WEB, DB].map((domain) => argo.connect({ domain, port }).resume());
    const caller = guests[DB].connect({ domain: 0, port }).resume();
    const plain = daemon.call(`CONNECT db ${port}\n`);
    await Promise.all([
      ...[kept, cut, caller].map((each) => once(each, 'connect')),
      plain.firstLine(),
    ]);
    const ends = [
      outcome(cut),
      outcome(caller),
      plain.outcome,
      once(socket, 'error').then(([{ code }]) => code),
    ];

    await allow(
      'deny * listen * db',
      'deny * connect * db',
      'allow * listen * *',
      'allow * connect * *',
    );
    assert.deepEqual(await Promise.all(ends), ['EACCES', 'ECONNRESET', 'ECONNRESET', 'EACCES']);
    assert.deepEqual([server.partners, exists(guests[DB], { domain: 0, port })], [[WEB], false]);
    assert.equal(String(await readAll(kept.end('still'))), 'still');
  });

  it('leaves a user that it allows nothing only a few connections', async () => {
    await allow('');
    const calls = range(100).map(() => daemon.call(''));
    assert.match(await calls.at(-1).firstLine(), /^ERR EMFILE .* at most 96 /);
    await assert.rejects(daemon.open(), { code: 'EMFILE', message: /no line in the policy/ });
  });

  it('keeps the last good policy when the file has an error', async () => {
    await allow('allow * connect # db');
    await serveIn(guests[DB]);
    assert.match(await allow('', 'alow * connect * *'), /policy:2: .*\n.*last good policy stays/);
    assert.equal(await call(argo, { domain: DB }), 'yes');
  });

  it('says no where a name that a rule needs cannot be known', async () => {
    const blind = await world.bus({ guestNames: false });
    await blind.createDomain(DB, { name: 'db' });
    await listening((await blind.open(DB)).createServer(echo), { port, partner: WEB });
    const policy = `allow * connect 1 *\ndeny * connect * vault\nallow * connect * *`;
    const guest = await (await startDaemon(world.softwarePlace(blind, WEB), policy)).open();
    assert.equal(await call(guest, { domain: DB, port: 1 }), 'ECONNREFUSED');
    const [error] = await once(guest.connect({ domain: DB, port }), 'error');
    assert.match(error.message, /EACCES.*cannot be known/);
  });

  const asRoot = process.getuid() === 0 ? it : (title) => it.skip(`${title} (SKIPPED: needs root)`);
  asRoot('knows its caller by user and by each group', async () => {
    await allow('allow user:4242 connect # db', 'allow group:4343 connect # db');
    await serveIn(guests[DB]);
    const actor = await daemon.actor();
    const callAs = async ({ library, readAll }, uid, groups, to) => {
      process.setgroups(groups);
      process.seteuid(uid);
      const argo = await library.open().finally(() => process.seteuid(0));
      return readAll(argo.connect(to).end('yes')).then(String, (error) => error.code);
    };
    const results = [];
    for (const who of [
      [4242, []],
      [4243, [1, 4343]],
      [4243, [1]],
      [0, []],
    ]) {
      results.push(await actor.run(callAs, ...who, { domain: DB, port }));
    }
    assert.deepEqual(results, ['yes', 'yes', 'EACCES', 'EACCES']);
  });
});
