// A guest is saved and restored while dom0 talks to it. Runs in dom0.
const assert = require('node:assert/strict');

const { numbered, once, outcome, pattern, range } = require('../support/helpers');
const { world } = require('../support/world');
const { watchKernelLogOf } = require('./kernel-log');
const { holdings } = require('./holdings');

const RESTORES = Number(process.env.XEN_ARGO_TEST_RESTORES ?? 1);
const MIGRATE = !!process.env.XEN_ARGO_TEST_MIGRATE;
const [STREAMS, DATAGRAMS, UNREAD, OWN] = [1, 2, 3, 4];

/** Runs in the guest. Datagrams carry the number of restores before they were sent, and a count. */
async function serve(
  { argo, kept, listening, outcome },
  [streams, datagrams, unread, own],
  isDebugXen,
) {
  Object.assign(kept, { restores: [], outcomes: [], stale: 0, last: -1 });
  argo.on('restore', () => kept.restores.push(argo.domain));
  const server = argo.createServer((stream) => {
    outcome(stream).then((how) => kept.outcomes.push(how));
    stream.pipe(stream);
  });
  await listening(server, { port: streams, partner: 0 });
  const socket = argo.createSocket({ port: datagrams, partner: 0 });
  socket.on('message', (data, from) => {
    const [era, count] = [data.readUInt32LE(0), data.readUInt32LE(4)];
    if (era !== kept.restores.length || count <= kept.last) kept.stale++;
    kept.last = count;
    socket.send(data, from).catch(() => {});
  });
  kept.unread = argo.registerRing({ port: unread, partner: 0 });
  // A debug Xen stops the host when a domain dies with a ring that is partnered with itself.
  kept.own = argo.registerRing({ port: own, partner: isDebugXen ? 'any' : argo.domain });
}

/** Runs in the guest. */
async function afterRestore({ argo, kept, until }, count, port) {
  await until(() => kept.restores.length >= count && kept.outcomes.length >= count);
  argo.sendv({ to: { domain: argo.domain, port }, data: Buffer.from('to myself') });
  return {
    restores: kept.restores.slice(count - 1),
    outcomes: kept.outcomes.slice(count - 1),
    stale: kept.stale,
    unread: kept.unread.read(),
    own: String(kept.own.read()?.data),
  };
}

let sent = 0;

/** Resolves once a stream and datagrams are being echoed. They go on until the guest goes. */
async function startTraffic(argo, domain, era) {
  const block = pattern(2000);
  const stream = argo.connect({ domain, port: STREAMS, connectTimeout: 60_000 });
  const ended = outcome(stream);
  const socket = argo.createSocket({ partner: domain }).on('error', () => {});
  let waiting = 0;
  const timer = setInterval(() => {
    if (stream.writable && stream.writableLength === 0) stream.write(block);
    if (waiting > 0) return;
    waiting++;
    const data = Buffer.concat([numbered(era), numbered(sent++, 500)]);
    socket.send(data, { domain, port: DATAGRAMS }).then(
      () => waiting--,
      () => {},
    );
  }, 50);
  const stop = () => (clearInterval(timer), stream.destroy(), socket.close());
  world.after(stop);
  const [[echo]] = await Promise.all([once(stream, 'data'), once(socket, 'message')]);
  assert.deepEqual(echo.subarray(0, 100), block.subarray(0, 100));
  argo.sendv({ to: { domain, port: UNREAD }, data: numbered(era) });
  return { ended, stop, stopDatagrams: () => (waiting = Infinity) };
}

/** `moves` are functions that each restore the guest once. */
async function holdsThrough(guest, moves) {
  const argo = await world.open();
  const newWarnings = await watchKernelLogOf(guest);
  const empty = await holdings(guest);
  const [server, bystander] = await Promise.all([guest.actor(), guest.actor()]);
  await server.run(serve, [STREAMS, DATAGRAMS, UNREAD, OWN], !!process.env.XEN_ARGO_TEST_DEBUG_XEN);
  await bystander.run(({ argo }) => void argo.createSocket({ partner: 0 }));
  const serving = await holdings(guest);

  let slowest = 0;
  for (const [era, move] of moves.entries()) {
    const traffic = await startTraffic(argo, guest.id, era);
    await move(traffic);
    const resumed = performance.now();
    assert.deepEqual(await server.run(afterRestore, era + 1, OWN), {
      restores: [guest.id],
      outcomes: ['ECONNRESET'],
      stale: 0,
      unread: null,
      own: 'to myself',
    });
    slowest = Math.max(slowest, performance.now() - resumed);
    assert.equal(await traffic.ended, 'ECONNRESET');
    await traffic.stop();
  }
  await (await startTraffic(argo, guest.id, moves.length)).stop();
  assert.deepEqual(await holdings(guest, serving), serving);

  // With an event channel held through the restore, either way to end would hit the kernel's BUG.
  assert.equal(await bystander.kill(), 'SIGKILL');
  server.child.stdin.end();
  assert.equal(await server.exited, 0);
  await guest.sh('xen-argo rings --clean');
  assert.deepEqual(await holdings(guest, empty), empty);
  assert.deepEqual(await newWarnings(), []);
  console.log(`"restore" was seen at most ${Math.round(slowest)} ms after the guest ran again`);
}

describe('a guest under traffic', () => {
  let guest;
  beforeEach(async () => (guest = await world.newDomain({ memory: 384 })));

  const toNewId = async () => {
    const former = guest.id;
    await guest.saveAndRestore();
    assert.notEqual(guest.id, former);
  };
  /** Datagrams that were sent to it now would be new, not stale, so they stop first. */
  const toSameId = async (traffic) => {
    const former = guest.id;
    traffic.stopDatagrams();
    await guest.saveAndRestore({ keepId: true });
    assert.equal(guest.id, former);
  };

  const moves = range(RESTORES).map((i) => (i % 10 === 2 ? toSameId : toNewId));
  if (MIGRATE) moves.push(() => guest.migrate());

  it(`holds through ${RESTORES} saves and restores${MIGRATE ? ', and a live migration' : ''}`, function () {
    this.timeout(this.timeout() + moves.length * 60_000);
    return holdsThrough(guest, moves);
  });
});
