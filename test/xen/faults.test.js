// What Xen does rarely, or only in some builds, brought about by standing between it and the backend.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const internals = require('../../build/internals');
const { exists, numbered, thrown } = require('../support/helpers');
const { world } = require('../support/world');
const { guestType } = require('../support/xen-settings');

const { hypercalls: xen, library, RamfsPages, GrantPages, RingRecord, XenRing } = internals;
const [EAGAIN, ENOSYS] = [11, 38];
const [REGISTER, BODY] = [128, 4096];
const Pages = guestType() === 'PV' ? GrantPages : RamfsPages;
const canBeSaved = process.arch === 'x64' && !fs.existsSync('/guest/vmlinux');
const only = (holds, needs) =>
  holds ? it : (title) => it.skip(`${title} (SKIPPED: needs ${needs})`);

/** `replacement(original, ...args)` stands for the method until the test ends, or the result is called. */
function patch({ prototype }, method, replacement) {
  const original = prototype[method];
  prototype[method] = function (...args) {
    return replacement.call(this, original.bind(this), ...args);
  };
  const restore = () => void (prototype[method] = original);
  world.after(restore);
  return restore;
}

describe('a ring on Xen', () => {
  let argo, to;
  const register = (options) =>
    argo.registerRing({ port: to.port, partner: argo.domain, size: 4096, ...options });
  const carries = (ring) => {
    argo.sendv({ to, data: numbered(7) });
    assert.deepEqual(ring.read().data, numbered(7));
  };
  const spoilFrames = (frames) => frames.fill(1n << 50n);

  beforeEach(async () => {
    argo = await library.open();
    world.after(() => argo.close());
    to = { domain: argo.domain, port: world.port() };
  });

  it('is refused by a Xen without multicalls before any record exists', () => {
    const { ledger } = argo.state.hypervisor;
    const { privcmd } = ledger;
    const old = {
      call: (op, ...args) =>
        op === xen.HYPERVISOR_multicall ? -ENOSYS : privcmd.call(op, ...args),
    };
    argo.state.hypervisor.privcmd = old;
    const create = RingRecord.create;
    RingRecord.create = () => assert.fail('a record was made');
    const error = thrown(register);
    Object.assign(RingRecord, { create });
    argo.state.hypervisor.privcmd = privcmd;
    assert.equal(error.reason, 'xen-too-old');
    assert.match(error.message, /4\.15\.1/);
  });

  it('is registered though a migration answers EAGAIN at first', () => {
    let refusals = 3;
    patch(XenRing, 'submit', function (submit, ...args) {
      if (refusals-- <= 0) return submit(...args);
      this.record.setResult(REGISTER, -EAGAIN);
      return -EAGAIN;
    });
    carries(register());
    assert.equal(library.listRings().length, 1);
  });

  it('is not listed as registered once a failed replacement has cost it its place', () => {
    const ring = register();
    const restore = patch(Pages, 'allocate', (allocate, ...args) => {
      const allocation = allocate(...args);
      spoilFrames(allocation.frames);
      return allocation;
    });
    assert.equal(thrown(() => register({ replace: true })).code, 'EINVAL');
    restore();
    assert.equal(exists(argo, to), false);
    assert.deepEqual(library.listRings(), []);
    ring.reregister();
    carries(ring);

    spoilFrames(ring.anchor.inbox.ring.allocation.frames);
    assert.equal(thrown(() => ring.reregister()).code, 'EINVAL');
    assert.deepEqual(library.listRings(), []);
  });

  it("has a record in which a debug Xen's filler is no result", () => {
    const { record } = register().anchor.inbox.ring;
    const pending = record.result(internals.UNREGISTER);
    record.write(internals.UNREGISTER + 8, Buffer.alloc(8, 0xaa));
    assert.equal(record.result(internals.UNREGISTER), pending);
  });

  only(canBeSaved && guestType() === 'PV', 'a PV domU')(
    'is never registered with frames whose grants a restore has revoked',
    () => {
      // No grant has the reference that the record is given here, as none has after a restore.
      const restore = patch(Pages, 'guarded', (guarded, record, ...args) => {
        const op = record.read(BODY, xen.gnttab_map_grant_ref.size);
        const revoked = { ...xen.gnttab_map_grant_ref.decode(op), ref: 511 * 64 };
        record.write(BODY, xen.gnttab_map_grant_ref.encode(revoked));
        try {
          return guarded(record, ...args);
        } finally {
          record.write(BODY, op);
        }
      });
      assert.equal(thrown(register).code, 'EINVAL');
      assert.equal(exists(argo, to), false);
      restore();
      carries(register());
    },
  );

  only(canBeSaved, 'an x86 domU')(
    'costs no event-channel port in a guest that can be saved',
    () => {
      carries(register());
      const held = fs.readdirSync('/proc/self/fd').map((fd) => {
        return fs.existsSync(`/proc/self/fd/${fd}`) && fs.readlinkSync(`/proc/self/fd/${fd}`);
      });
      assert.equal(held.includes('/dev/xen/evtchn'), false);
      const { wakeUps, checks } = library.diagnose();
      assert.equal(wakeUps, 'polling');
      assert.match(checks.find(({ name }) => name === 'wake-ups').detail, /can be saved/);
    },
  );

  it("knows its domain's id without xenstore", () => {
    fs.renameSync('/dev/xen/xenbus', '/dev/xen/xenbus.hidden');
    world.after(() => fs.renameSync('/dev/xen/xenbus.hidden', '/dev/xen/xenbus'));
    assert.equal(library.diagnose().domain, argo.domain);
  });
});
