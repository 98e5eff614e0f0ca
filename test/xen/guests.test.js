// Guests come and go, on a Xen with default options. Runs in dom0.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { listRings } = require('../..');
const { follow } = require('../support/cli');
const { range, until } = require('../support/helpers');
const { get } = require('../support/http');
const { world } = require('../support/world');
const { setForTest } = require('../support/xen-settings');
const { heldPages } = require('./raw');

const GUESTS = Number(process.env.XEN_ARGO_TEST_GUESTS ?? 2);
const PROMISED_GUESTS = 64;
const PAGE_LIMIT = '/sys/module/xen_gntalloc/parameters/limit';
const hasDriver = fs.existsSync('/modules/xen-argo.ko');

/** The rig has two CPUs. */
function twoAtATime(items, action) {
  const waiting = [...items];
  const work = async () => {
    while (waiting.length > 0) await action(waiting.shift());
  };
  return Promise.all([work(), work()]);
}

const partners = () =>
  listRings()
    .map((ring) => ring.partner)
    .sort((a, b) => a - b);

async function assertServed(guest) {
  // This client does not wait, and a small guest can boot before a busy dom0 has read its name.
  await until(() => partners().includes(guest.id));
  const answer = await guest.sh('http-get 0 80');
  assert.match(answer, new RegExp(`^HTTP/1.1 200 [^]*\r\n\r\n.*\\b${guest.name}\\b`));
  assert.match(answer, new RegExp(`domain ${guest.id}\\b`));
}

describe('guests that come and go', () => {
  const title = `each-guest-service.js serves ${GUESTS} on one port, as each is created, rebooted and destroyed`;
  const why = 'their client needs the argo-linux driver';
  (hasDriver ? it : it.skip)(hasDriver ? title : `${title} (${why})`, async function () {
    this.timeout(this.timeout() + GUESTS * 60_000);
    require('../rig/guest').startToolstack();
    // Linux frees granted pages from a timer, ten a second by default.
    setForTest('/sys/module/grant_table/parameters/free_per_iteration', 10_000);
    const dom0 = await world.here();
    const service = follow(dom0.spawn('node', ['examples/each-guest-service.js']));
    await until(() => partners().length > 0);
    const before = { partners: partners(), pages: heldPages() };

    const guests = [];
    await twoAtATime(range(GUESTS), async (i) => {
      const guest = await world.newDomain({ name: `tiny${i}`, tiny: true, modules: ['xen-argo'] });
      guests.push(guest);
      await assertServed(guest);
    });
    // All at once they would leave dom0 so little CPU time that the driver gives up, as refused.
    await twoAtATime(guests, assertServed);
    assert.equal(partners().length, before.partners.length + GUESTS);
    const each = (heldPages() - before.pages) / GUESTS;
    const needed = before.pages + PROMISED_GUESTS * each;
    console.log(`${GUESTS} guests at ${each} pages each; ${PROMISED_GUESTS} would take ${needed}`);
    assert.ok(each > 0 && needed <= Number(fs.readFileSync(PAGE_LIMIT)));

    await twoAtATime(guests, async (guest) => {
      const former = guest.id;
      await guest.reboot();
      await assertServed(guest);
      assert.ok(!partners().includes(former));
      await guest.destroy();
    });
    await until(() => partners().length === before.partners.length && heldPages() === before.pages);
    assert.deepEqual([partners(), service.code, service.stderr], [before.partners, undefined, '']);
  });

  it('dom0 reaches one by name across its reboot, and waits for it to boot', async () => {
    const argo = await world.open();
    const serve = (guest) => guest.spawn('node', ['examples/http-service.js', '0']);
    require('../rig/guest').startToolstack();
    await assert.rejects(argo.lookup('Web'), { code: 'ENOTFOUND' });
    const early = get(argo, 'http://Web.argo/');
    const guest = await world.newDomain({ name: 'Web', memory: 384 });
    serve(guest);
    assert.equal(await early, 'hello, domain 0\n');

    const former = guest.id;
    await guest.reboot();
    const again = get(argo, 'http://web.argo/');
    serve(guest);
    assert.equal(await again, 'hello, domain 0\n');
    assert.notEqual(guest.id, former);
    assert.deepEqual(await argo.domains(), [
      { domain: 0, name: 'Domain-0' },
      { domain: guest.id, name: 'Web' },
    ]);
  });
});
