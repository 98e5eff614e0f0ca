// "show" lines, on a bus whose guests may not read names. test/xen/daemon-units.test.js has them on Xen.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { policy, showNames, ...internals } = require('../../build/internals');
const { listening, once, outcome, readAll, until } = require('../support/helpers');
const { policyFile } = require('../support/policy');
const { world } = require('../support/world');

const NAMES = { 1: 'web-1', 2: 'db', 3: 'vault', 4: 'other' };

async function host(text) {
  const bus = await world.bus({ guestNames: false });
  for (const [id, name] of Object.entries(NAMES)) await bus.createDomain(Number(id), { name });
  const hypervisor = internals.openHypervisor({ backend: 'software', bus: bus.path, domain: 0 });
  const backend = new internals.RingBackend(new internals.RingContext(hypervisor));
  world.after(() => backend.lifetime.close());
  const file = new policy.PolicyFile([policyFile(text)]);
  const start = () => {
    const names = showNames(backend, file, assert.ifError);
    world.after(() => names.close());
    return names;
  };
  const reload = (changed) => {
    fs.writeFileSync(file.paths[0], changed);
    return file.reload();
  };
  return { bus, start, reload, backend, file };
}

const seen = (argo) =>
  argo.domains().then(
    (all) => all.map(({ domain, name }) => `${domain}=${name}`).join(),
    (error) => error.code,
  );
const sees = (argo, expected) => until(async () => (await seen(argo)) === expected, expected);

describe('names for guests', () => {
  it('reach only the guests that a line names, with no other name, and no ring in dom0', async () => {
    const { bus, start } = await host('show db,cache to web-*');
    const [web, again, other] = [await bus.open(1), await bus.open(1), await bus.open(4)];
    await assert.rejects(web.lookup('db'), { code: 'EACCES', message: /may not read the names/ });
    const names = start();
    await sees(web, '2=db');
    assert.equal(await again.lookup('DB'), 2);
    for (const name of ['vault', 'no-such']) {
      await assert.rejects(web.lookup(name), { code: 'ENOTFOUND', message: /dom0's policy shows/ });
    }
    assert.equal(await seen(other), 'EACCES');
    const where = { backend: 'software', bus: bus.path, domain: 0 };
    assert.deepEqual(await require('../..').listRings(where), []);
    await names.close();
    assert.equal(await seen(web), 'EACCES');
  });

  it('let two guests find each other after each has rebooted', async () => {
    const { bus, start } = await host('show db to web-1\nshow web-1 to db');
    start();
    const serve = async (id) => {
      const db = await bus.open(id);
      await until(async () => (await seen(db)).includes('web-1'));
      const server = db.createServer((stream) => stream.end(`${id} to ${stream.remoteDomain}`));
      await listening(server, { port: 80, partner: { name: 'web-1' } });
      return db;
    };
    const call = async (id) => {
      const web = await bus.open(id);
      await until(async () => (await seen(web)).includes('db'));
      return String(await readAll(web.connect({ host: 'db.argo', port: 80, wait: 9000 })));
    };
    const reboot = async (from, to) => {
      await bus.destroyDomain(from);
      await bus.createDomain(to, { name: NAMES[from] });
    };
    const first = await serve(2);
    assert.equal(await call(1), '2 to 1');
    await first.close();
    await reboot(2, 12);
    await serve(12);
    assert.equal(await call(1), '12 to 1');
    await reboot(1, 11);
    assert.equal(await call(11), '12 to 11');
  });

  it('follow a reload, which ends the streams of a partner that is no longer shown', async () => {
    const { bus, start, reload } = await host('');
    const [web, db] = [await bus.open(1), await bus.open(2)];
    start();
    await reload('show web-1 to db');
    await sees(db, '1=web-1');
    const server = await listening(db.createServer(), { port: 80, partner: { pattern: 'web-*' } });
    const ended = outcome(web.connect({ domain: 2, port: 80 }).resume());
    outcome((await once(server, 'connection'))[0]);
    await reload('');
    assert.equal(await ended, 'ECONNRESET');
    assert.equal(await seen(db), '');
  });

  it('keep partners and bans while the daemon is stopped', async () => {
    const { bus, start } = await host('show web-1,other to db');
    const [db, names] = [await bus.open(2), start()];
    await sees(db, '1=web-1,4=other');
    const server = await listening(db.createServer(), { port: 80, partner: 'each' });
    server.removePartner({ name: 'other' });
    await Promise.all([once(server, 'partnerError'), names.close()]);
    assert.deepEqual(server.partners, [1]);
    await bus.createDomain(5, { name: 'other' });
    await bus.createDomain(6, { name: 'web-1' });
    start();
    await until(() => server.partners.includes(6));
    assert.deepEqual(server.partners, [1, 6]);
  });

  it('never pass to the next domain with an id, after a daemon was killed', async () => {
    const { bus, start, backend } = await host('');
    const [web, other, all] = [await bus.open(1), await bus.open(4), await backend.domains.list()];
    const entry = (id) => all.find(({ domain }) => domain === id);
    for (const id of [1, 4])
      await backend.domains.directory.noticeboard.post(entry(id), [entry(2), entry(3)]);
    await other.close();
    for (const id of [2, 4]) {
      await bus.destroyDomain(id);
      await bus.createDomain(id, { name: 'stranger' });
    }
    assert.equal(await seen(web), '3=vault');
    assert.equal(await seen(await bus.open(4)), 'EACCES');
    start();
    await sees(web, '');
  });

  it("are not shown by a guest's daemon", async () => {
    const { file, backend } = await host('\nshow * to *');
    const errors = [];
    await showNames({ domain: 1, domains: backend.domains }, file, (error) =>
      errors.push(error.message),
    ).close();
    assert.match(errors.join(), /:2: "show" has no effect: .* this is domain 1$/);
  });
});

describe('the names in xenstore', () => {
  const { FakeXenstore } = require('../support/fake-xenstore');
  const [DIRECTORY, READ, GET_PERMS, WATCH] = [1, 2, 3, 4];
  const [LIST, ENTRY, LIFE] = ['argo-names-v1', 'argo-names-v1/2', '/local/domain/2/argo-life-v1'];

  /** As guest 1 sees it. Each node is its value, then its permissions. */
  function guestView(changes = {}) {
    const nodes = {
      [LIST]: ['2\0', 'n0', 'r1'],
      [ENTRY]: ['abc  my db', 'n0', 'r1'],
      [LIFE]: ['abc', 'r0'],
      ...changes,
    };
    const store = new FakeXenstore();
    store.answer = (_file, type, path) => {
      const [value, ...permissions] = nodes[path] ?? [];
      store.refusal = value === undefined && path.startsWith('/') ? 'EACCES' : undefined;
      if (type === READ || type === DIRECTORY) return value;
      if (type === WATCH) return ((store.refusal = undefined), 'OK\0');
      return type === GET_PERMS && value ? `${permissions.join('\0')}\0` : undefined;
    };
    const directory = new internals.XenstoreDirectory(store.open);
    const table = new internals.DomainTable(directory, { trustMs: 0, probe: () => 1 });
    world.after(() => table.close());
    return table;
  }

  it('count only where dom0 alone can have written them, for the domain that lives now', async () => {
    assert.equal((await internals.lookup(guestView(), 'my db')).domain, 2);
    for (const [code, changes] of [
      ['EACCES', { [LIST]: undefined }],
      ['EACCES', { [LIST]: ['2\0', 'n1'] }],
      ['ENOTFOUND', { [ENTRY]: ['abc  my db', 'n0', 'b1'] }],
      ['ENOTFOUND', { [ENTRY]: ['abc  my db', 'w0'] }],
      ['ENOTFOUND', { [LIFE]: ['abc', 'r2'] }],
      ['ENOTFOUND', { [LIFE]: ['new', 'r0'] }],
      ['ENOTFOUND', { [LIFE]: undefined }],
    ]) {
      await assert.rejects(internals.lookup(guestView(changes), 'my db'), { code });
    }
  });
});
