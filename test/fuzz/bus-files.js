// One file of a bus is damaged, with or without members on it, and then the bus is used. Each step
// must work or give a clear error, and a live member's ring must stay reachable unless it is told.
const assert = require('node:assert/strict');
const fs = require('node:fs');
const path = require('node:path');

const { addon, NotifyList, openHypervisor, RingReader } = require('../../build/internals');
const { ArgoError } = require('../..');
const { world } = require('../support/world');
const { clearCode, garble, mangle, pick } = require('./damage');

const data = Buffer.from('sound');

function overwrite(random, file) {
  fs.writeFileSync(file, garble(random, fs.readFileSync(file)), { flag: 'r+' });
}

function replace(random, file) {
  const bytes = fs.statSync(file).isFile() ? fs.readFileSync(file) : Buffer.from('no FIFO');
  fs.rmSync(file);
  pick(random, [
    () => fs.writeFileSync(file, mangle(random, bytes)),
    () => fs.writeFileSync(file, mangle(random, bytes)),
    () => (
      fs.writeFileSync(file, ''),
      fs.truncateSync(file, pick(random, [bytes.length, 2 ** 33]))
    ),
    () => fs.mkdirSync(file),
    () => fs.symlinkSync(pick(random, ['nowhere', 'roster', '.']), file),
    () => addon().makeFifo(file),
    () => {},
  ])();
}

module.exports = async (random) => {
  const bus = await world.bus();
  await bus.createDomain(2, { name: 'web' });
  const codes = new Set();
  const attempt = async (step) => {
    try {
      const result = await step();
      if (result < 0) throw new ArgoError(result, 'call');
      return result;
    } catch (error) {
      codes.add(clearCode(error));
      return undefined;
    }
  };
  const join = (domain) => {
    const backend = openHypervisor({ backend: 'software', bus: bus.path, domain });
    world.after(() => backend.bus.isClosed || backend.close());
    return backend;
  };
  const register = (backend, port, partner) => {
    const ring = backend.registerRing({ port, partner, size: 256 }, false);
    world.after(() => backend.bus.isClosed || ring.release());
    return ring;
  };
  const route = (domain, port) => ({ domain, port, fromPort: 1, type: 0 });

  const [owner, sender, dead] = [join(1), join(2), join(1)];
  const ring = register(owner, 1, 2);
  register(dead, 2, 2);
  if (random(2)) sender.sendv(route(1, 1), [data]);
  // As if killed: its locks go, and all else stays.
  dead.housekeeping.cancel();
  dead.bus.storage.close();
  dead.bus.isClosed = true;
  const isLive = random(3) > 0;
  if (!isLive) for (const backend of [owner, sender]) backend.close();

  // Names of ring files are random, so they are not what the choice goes by.
  const kind = (name) => name.replace(/^ring-\d+/, 'ring');
  const names = fs.readdirSync(bus.path).sort((a, b) => kind(a).localeCompare(kind(b)));
  const name = pick(random, [...names, 'roster', 'domain-1', 'domain-1']);
  const file = path.join(bus.path, name);
  // Cutting a file short under its mappings raises SIGBUS, as docs/internals/formats.md says.
  if (fs.statSync(file).isFile() && random(3)) overwrite(random, file);
  else replace(random, file);

  for (const domain of [1, 2]) {
    const backend = await attempt(() => join(domain));
    if (!backend) continue;
    await attempt(() => backend.reclaim());
    await attempt(() => backend.heldRings());
    await attempt(() => backend.domains.list());
    await attempt(() => register(backend, 3, 1));
    await attempt(() => backend.sendv(route(1, 3), [data]));
    const list = new NotifyList(2);
    for (const port of [1, 2]) list.add(1, port, 16);
    await attempt(() => backend.notify(list));
  }
  const refusal = 'ECONNREFUSED';
  codes.delete(refusal);

  if (isLive) {
    const result = sender.sendv(route(1, 1), [data]);
    const reader = new RingReader(ring.memory, { domain: 1, port: 1 });
    await attempt(() => {
      while (reader.peek()) reader.advance();
    });
    for (const backend of [owner, sender]) backend.keepHouse();
    const fault = ring.findFault() ?? ring.findFault();
    if (fault) codes.add(clearCode(fault));
    if (result < 0) await attempt(() => result);
    // An entry that is gone, with more rings counted as spent, is what a replacement leaves.
    const looksReplaced = ring.mayBeReplaced();
    assert.ok(
      !codes.has(refusal) || fault || looksReplaced,
      `the ring went without a word, after damage to ${name}`,
    );
  }
  await attempt(() => bus.restoreDomain(2, 3));
  await attempt(() => bus.destroyDomain(1));
  return ['EBADMSG', 'ESTALE', ...codes].find((code) => codes.has(code)) ?? 'worked';
};
