const assert = require('node:assert/strict');

const { XenstoreDirectory } = require('../../build/internals');
const { FakeXenstore, message } = require('../support/fake-xenstore');
const { range, sleep, until } = require('../support/helpers');

describe("xenstore's directory", () => {
  let store, directory;
  const names = async () => (await directory.list()).map(({ domain, name }) => `${domain} ${name}`);

  beforeEach(() => {
    store = new FakeXenstore();
    directory = new XenstoreDirectory(store.open);
  });
  afterEach(() => directory.close());

  it('lists the live domains however the answers are cut, and then hangs up', async () => {
    store.domains.set(10, { name: 'wéb' }).set(2, {}).set(3, { name: 'dead', introduced: false });
    for (store.chunk of [1, 17, Infinity]) {
      assert.deepEqual(await names(), ['0 Domain-0', '2 null', '10 wéb']);
      assert.equal(store.connections.size, 0);
    }
  });

  it('tells apart two domains that have had one id', async () => {
    const incarnation = async (started) => {
      store.domains.set(1, { name: 'web', started });
      return (await directory.list())[1].incarnation;
    };
    assert.equal(await incarnation('1.00'), await incarnation('1.00'));
    assert.notEqual(await incarnation('1.00'), await incarnation('2.00'));
  });

  it('reads once for all who ask together, and anew for one who asks meanwhile', async () => {
    await names();
    const once = store.requests;
    const together = Promise.all(range(100).map(names));
    await until(() => store.requests > once);
    store.domains.set(1, { name: 'late' });
    assert.deepEqual(await names(), ['0 Domain-0', '1 late']);
    await together;
    assert.ok(store.requests <= 4 * once);
  });

  it('says why a guest may not read it, and that ids still work', async () => {
    store.refusal = 'EACCES';
    await assert.rejects(names(), { code: 'EACCES', message: /may not read the names.*Ids work/ });
  });

  it('watches comings, goings and each name, and nothing that a guest can write', async () => {
    let changes = 0;
    const stop = directory.watch(() => changes++);
    const watches = () => [...[...store.connections][0].watches].sort().join(' ');
    const heard = async (path) => {
      await names();
      await sleep(5);
      const before = changes;
      store.fire(path);
      await until(() => changes > before);
      await names();
    };
    const always = '@introduceDomain @releaseDomain';
    await names();
    store.domains.set(1, { name: 'web--incoming' });
    await heard('@introduceDomain');
    assert.equal(watches(), `/local/domain/0/name /local/domain/1/name ${always}`);
    await heard('/local/domain/1/name');
    store.domains.delete(1);
    await heard('@releaseDomain');
    assert.equal(watches(), `/local/domain/0/name ${always}`);
    stop();
    await until(() => store.connections.size === 0);
  });

  it('gives up a connection that breaks the protocol, and watches again on another', async () => {
    let changes = 0;
    directory.watch(() => changes++);
    for (store.rubbish of [message(2, 0, Buffer.alloc(4097)), message(2, 999, 'unasked')]) {
      await assert.rejects(names(), { code: 'EPROTO' });
      assert.equal(store.connections.size, 0);
    }
    store.rubbish = undefined;
    const before = changes;
    await until(() => changes > before);
    assert.deepEqual(await names(), ['0 Domain-0']);
  });
});
