// What earlier releases have stored still opens. docs/internals/testing.md describes the fixtures.
const assert = require('node:assert/strict');
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const { open, reclaimRings } = require('../..');
const internals = require('../../build/internals');
const { startDaemon } = require('../support/daemon');
const { listening, once } = require('../support/helpers');
const { world } = require('../support/world');

const { addon, GrantPages, Ledger, RamfsPages } = internals;
const BOOT_ID_AT = 40;

const fixture = (name) => fs.readFileSync(path.join(__dirname, 'fixtures', name), 'utf8');

/** Makes the folder that a .hex fixture describes. */
function unpack(name) {
  const folder = world.file(name);
  fs.mkdirSync(folder, { mode: 0o700 });
  let fd;
  for (const line of fixture(name).match(/^[^#\n].*/gm)) {
    const [first, second, size] = line.split(' ');
    if (first === 'fifo') execFileSync('mkfifo', ['-m', '600', path.join(folder, second)]);
    else if (first === 'file') {
      const opened = (fd = fs.openSync(path.join(folder, second), 'w', 0o600));
      world.after(() => fs.closeSync(opened));
      fs.ftruncateSync(fd, Number(size));
    } else fs.writeSync(fd, second, Number(first), 'hex');
  }
  return folder;
}

describe('version 1', () => {
  it("of a bus's folder has its domains, gives up a dead ring, and carries messages", async () => {
    const on = { backend: 'software', bus: unpack('bus-1.hex') };
    const [{ port, partner, size }, ...more] = reclaimRings({ ...on, domain: 1 });
    assert.deepEqual([port, partner, size, more], [7000, 2, 4096, []]);

    const receiver = await open({ ...on, domain: 1 });
    world.after(() => receiver.close());
    const ids = (await receiver.domains()).map(({ domain }) => domain);
    assert.deepEqual(ids, [1, 2]);
    const sender = await open({ ...on, domain: 2 });
    world.after(() => sender.close());
    const arrived = once(receiver.createSocket({ port, partner }), 'message');
    sender.createSocket({ partner: 1 }).send('new', { domain: 1, port });
    assert.equal(String((await arrived)[0]), 'new');
  });

  /** Sweeps the folder with no Xen. Returns the rings, and the arguments of the calls to release them. */
  function sweep(folder, pagesWith) {
    const calls = [];
    const { Journal } = addon();
    world.after(() => (addon().Journal = Journal));
    addon().Journal = class {
      open = (privcmd, fd) => ((this.fd = fd), 0);
      // A probe that Xen has not answered says that there was no restore.
      run = () => 0;
      addCleanup(entry, tolerated, op, command, [at, length]) {
        const request = Buffer.alloc(length);
        fs.readSync(this.fd, request, 0, length, at);
        calls.push(request.toString('hex'));
      }
      seal() {}
      settle = () => 0;
    };
    const privcmd = { call: () => 0 };
    const ledger = new Ledger(privcmd, pagesWith(privcmd), { tryLock: () => true, unlock() {} });
    const rings = ledger.sweep().map(({ port, partner, size }) => [port, partner, size]);
    assert.deepEqual(fs.readdirSync(folder), []);
    return { rings, calls };
  }
  const released = { rings: [[7000, 0, 4096]], calls: ['581b000000000000'] };

  it('of a crash record on a ramfs has its ring unregistered', () => {
    const folder = unpack('record-1-pvh.hex');
    assert.deepEqual(
      sweep(folder, () => Object.assign(new RamfsPages({}), { findFolder: () => folder })),
      released,
    );
  });

  it("of a PV domain's crash record has its grants unmapped too", () => {
    const folder = unpack('record-1-pv.hex');
    const bootId = fs.readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').replace(/\W/g, '');
    const fd = fs.openSync(path.join(folder, fs.readdirSync(folder)[0]), 'r+');
    fs.writeSync(fd, bootId, BOOT_ID_AT, 'hex');
    fs.closeSync(fd);
    // No host address, the bus address, the handle and a status.
    const unmaps = [
      '0000000000000000' + '0000909601000000' + '00000000' + '00000000',
      '0000000000000000' + '0010909601000000' + '01000000' + '00000000',
    ];
    assert.deepEqual(
      sweep(folder, (privcmd) => new GrantPages(privcmd, { id: 1 }, folder)),
      { ...released, calls: [...released.calls, unmaps.join('')] },
    );
  });

  it('of an audit trail is kept whole, and goes on in lines that have the same fields', async () => {
    const old = fixture('audit-1.jsonl');
    const daemon = await startDaemon(await world.here());
    await daemon.kill();
    const file = path.join(path.dirname(daemon.socket), 'audit');
    fs.writeFileSync(file, old);
    await daemon.start();
    await listening((await daemon.open()).createServer(), { port: 80, partner: 0 });

    assert.ok(fs.readFileSync(file, 'utf8').startsWith(old));
    const [first, , added] = await daemon.audit();
    const missing = Object.keys(first).filter((field) => !(field in added));
    assert.deepEqual([added.v, added.verdict, missing], [1, 'allow', []]);
  });
});
