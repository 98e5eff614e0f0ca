// Ways to look at a guest that go around the library, and so reclaim nothing.
const assert = require('node:assert/strict');
const fs = require('node:fs');
const readline = require('node:readline');

const abi = require('xen-argo/abi');
const { hypercalls: xen, reachXen } = require('../../build/internals');
const { range } = require('../support/helpers');
const { world } = require('../support/world');
const { guestType } = require('../support/xen-settings');

const { privcmd, identity } = reachXen(() => {});
const domain = identity.id;

/** Returns Xen's result. */
function rawSend(port, data) {
  const address = { src: { domain_id: domain }, dst: { domain_id: domain, aport: port } };
  return privcmd.sendv(abi.xen_argo_send_addr.encode(address), 0, data);
}

/** Overwrites as much of a ring as Xen allows, and returns how many bytes that was. */
function flood(port) {
  const data = Buffer.alloc(4000, 0xee);
  let sent = 0;
  while (sent < 4 << 20 && rawSend(port, data) > 0) sent += data.length;
  return sent;
}

function rawUnregister(port) {
  const ring = abi.xen_argo_unregister_ring.encode({ aport: port, partner_id: domain });
  return privcmd.call(abi.HYPERVISOR_argo_op, abi.XEN_ARGO_OP_unregister_ring, ring);
}

/** A number from /proc/meminfo, /proc/vmstat or the like. */
function statistic(file, name) {
  return Number(new RegExp(`^${name}:?\\s+(\\d+)`, 'm').exec(fs.readFileSync(file, 'utf8'))[1]);
}

/** Pages that Linux has granted to this domain itself, found by trying to map every grant. */
function selfGrants() {
  const { gnttab_map_grant_ref: map, gnttab_unmap_grant_ref: unmap } = xen;
  const refs = range(8192);
  const ops = Buffer.concat(
    refs.map((ref) => map.encode({ flags: xen.GNTMAP_device_map, ref, dom: domain })),
  );
  privcmd.call(xen.HYPERVISOR_grant_table_op, xen.GNTTABOP_map_grant_ref, ops, refs.length);
  const mapped = refs.map((i) => map.decode(ops, i * map.size)).filter((op) => op.status === 0);
  for (const { handle, dev_bus_addr } of mapped) {
    privcmd.call(
      xen.HYPERVISOR_grant_table_op,
      xen.GNTTABOP_unmap_grant_ref,
      unmap.encode({ handle, dev_bus_addr }),
      1,
    );
  }
  return mapped.length;
}

/** How many pages are held for rings. */
function heldPages() {
  if (guestType() === 'PV') return selfGrants();
  fs.writeFileSync('/proc/sys/vm/drop_caches', '1'); // brings the counters up to date
  fs.writeFileSync('/proc/sys/vm/stat_refresh', '1');
  return statistic('/proc/vmstat', 'nr_unevictable');
}

/** Starts page-hog. Its `take()` takes about `takeMiB`, or else nearly all free memory. */
async function startHog(takeMiB) {
  const spare = takeMiB ? (statistic('/proc/meminfo', 'MemFree') >> 10) - takeMiB : 40;
  const child = (await world.here()).spawn('page-hog', [String(spare)]);
  const lines = readline.createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  const next = async () => Number((await lines.next()).value.split(' ')[1]);
  const ask = () => (child.stdin.write('\n'), next());
  await next();
  return {
    take: async () => assert.ok((await ask()) > 1000, 'the hog got its pages'),
    changedBytes: ask,
    stop: () => new Promise((resolve) => child.once('close', resolve).stdin.end()),
  };
}

module.exports = {
  domain,
  flood,
  heldPages,
  rawSend,
  rawUnregister,
  startHog,
  statistic,
};
