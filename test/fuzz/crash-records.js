// One crash record of a domain is damaged, and then the ledger sweeps, over a model of Xen. No live
// owner's ring may be unregistered, and no page may be freed while Xen still has it as a ring.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const internals = require('../../build/internals');
const { world } = require('../support/world');
const { clearCode, mangle, pick } = require('./damage');

const { addon, GrantPages, hypercalls, Ledger, RamfsPages, RingRecord } = internals;
const { gnttab_map_grant_ref: mapOp, gnttab_unmap_grant_ref: unmapOp } = hypercalls;
const [MAP, REGISTER, UNREGISTER, UNMAP, RESULT, BODY] = [64, 128, 192, 256, 8, 4096];
const [REPLACE, EEXIST] = [24, -17];
const [DOMAIN, PARTNER] = [1, 5];
/** Where each state's record is, and what Xen has answered it. The first two own live rings. */
const STATES = {
  live: { port: 1, register: 0 },
  replacer: { port: 2, register: 0 },
  dead: { port: 3, register: 0 },
  replaced: { port: 2, register: 0, unregister: 0 },
  refused: { port: 1, register: EEXIST },
  interrupted: { port: 1 },
};

/** The record that Xen has at each port, and the one that each grant handle pins. */
const xen = { rings: new Map(), handles: new Map() };

/** As native/journal.cc, with the model in place of hypercalls. */
addon().Journal = class {
  cleanups = [];
  open = (privcmd, fd) => ((this.fd = fd), 0);
  addCleanup = (entry, tolerated, op, command, slice) =>
    this.cleanups.push({ entry, tolerated, slice });
  seal = () => (this.isSealed = true);

  /** Its one use here is to map a grant. */
  run(entry, op, command, [at, length]) {
    const request = Buffer.alloc(length);
    fs.readSync(this.fd, request, 0, length, at);
    const asked = mapOp.decode(request);
    mapOp.encode({ ...asked, status: 0, dev_bus_addr: BigInt(asked.ref * 4096) }, request);
    fs.writeSync(this.fd, request, 0, length, at);
    return 0;
  }

  settle() {
    if (!this.isSealed) return -125;
    const path = fs.readlinkSync(`/proc/self/fd/${this.fd}`);
    const bytes = fs.readFileSync(path);
    for (const { entry, tolerated, slice } of this.cleanups) {
      if ([0, tolerated].includes(bytes.readInt32LE(entry + RESULT))) continue;
      const request = bytes.subarray(slice[0], slice[0] + slice[1]);
      if (entry === UNMAP) unmap(request);
      else if (request.readUInt16LE(4) === PARTNER) xen.rings.delete(request.readUInt32LE());
    }
    fs.ftruncateSync(this.fd, 0);
    return 0;
  }
};

function unmap(ops) {
  for (let at = 0; at < ops.length; at += unmapOp.size) {
    const { handle, dev_bus_addr: address } = unmapOp.decode(ops, at);
    if (address === BigInt(handle * 4096)) xen.handles.delete(handle);
  }
}

const privcmd = {
  call(op, command, request) {
    if (request?.length === unmapOp.size) unmap(request);
    return 0;
  },
};

function writeRecord(folder, isPv, { port, register, unregister }, handle) {
  const record = RingRecord.create(folder, { port, partner: PARTNER, size: 48 }, false, isPv);
  const pin = { flags: 1, ref: handle, dom: DOMAIN, handle, dev_bus_addr: BigInt(handle * 4096) };
  record.write(BODY, isPv ? mapOp.encode(pin) : Buffer.alloc(4096, 7));
  if (isPv) record.setResult(MAP, 0);
  record.markAttempted();
  if (register !== undefined) record.setResult(REGISTER, register);
  if (unregister !== undefined) record.setResult(UNREGISTER, unregister);
  if (register === 0 && unregister === undefined) xen.rings.set(port, record);
  xen.handles.set(handle, record);
  return record;
}

/** Nothing tells a flag, or one of Xen's answers, from another valid one that damage has put there. */
function forgesResult(before, after) {
  return [REPLACE, REGISTER + RESULT, UNREGISTER + RESULT].some((at) => {
    const result = after.length >= BODY ? after.readInt32LE(at) : NaN;
    return result !== before.readInt32LE(at) && result <= 1 && result >= -4095;
  });
}

module.exports = (random) => {
  const folder = world.file('records');
  fs.mkdirSync(folder);
  xen.rings.clear();
  xen.handles.clear();
  const isPv = random(2) === 0;
  const records = Object.values(STATES).map((state, i) =>
    writeRecord(folder, isPv, state, 100 + i),
  );
  const live = records.slice(0, 2);
  for (const record of records) {
    if (live.includes(record)) world.after(() => record.file.close());
    else record.file.close();
  }

  const victim = pick(random, records);
  const before = fs.readFileSync(victim.path);
  const header = () => Buffer.concat([mangle(random, before.subarray(0, 64)), before.subarray(64)]);
  let after;
  do after = random(2) ? mangle(random, before) : header();
  while (forgesResult(before, after));
  fs.writeFileSync(victim.path, after);

  const pages = isPv
    ? new GrantPages(privcmd, { id: DOMAIN }, folder)
    : Object.assign(new RamfsPages({}), { findFolder: () => folder });
  const ledger = new Ledger(privcmd, pages, { tryLock: () => true, unlock() {} });
  try {
    ledger.list(!isPv);
    ledger.sweep();
  } catch (error) {
    return clearCode(error);
  }

  const state = Object.keys(STATES)[records.indexOf(victim)];
  const what = `after damage to the ${state} record of ${isPv ? 'a PV' : 'a PVH'} guest`;
  for (const record of live) {
    assert.ok([...xen.rings.values()].includes(record), `a live ring was unregistered ${what}`);
  }
  for (const record of xen.rings.values()) {
    // Cutting the file short has freed a ramfs's pages already.
    if (!isPv && record === victim && after.length <= BODY) continue;
    const isHeld = isPv ? [...xen.handles.values()].includes(record) : fs.existsSync(record.path);
    assert.ok(isHeld, `a registered ring's pages were freed ${what}`);
  }
  const dead = records[2];
  if (victim !== dead) assert.ok(!fs.existsSync(dead.path), `a sound record was left ${what}`);
  return fs.existsSync(victim.path) ? 'left alone' : 'released';
};
