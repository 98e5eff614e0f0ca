// The daemon's trunks in a PV dom0, with Linux's default limit on pages. Runs in dom0.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { listRings } = require('../..');
const { TRUNK_PORT } = require('xen-argo/abi');
const { startDaemon } = require('../support/daemon');
const { hash, listening, once, outcome, pattern, range, readAll } = require('../support/helpers');
const { until } = require('../support/helpers');
const { world } = require('../support/world');

const PLACEHOLDERS = Number(process.env.XEN_ARGO_TEST_GUESTS ?? 10);
const [PORTS, DATAGRAM_PORTS] = [range(8).map((i) => 80 + i), [7, 9]];
const HALF_OPEN = { allowHalfOpen: true };
const echo = (stream) => stream.on('error', () => {}).pipe(stream);

/** Runs in a guest, and resolves to a hash of each port's echo. */
const callAll = ({ argo, hash, pattern, readAll }, ports, size) =>
  Promise.all(
    ports.map((port) => {
      const options = { domain: 0, port, allowHalfOpen: true, wait: true, connectTimeout: 60_000 };
      return readAll(argo.connect(options).end(pattern(size))).then(hash);
    }),
  );

describe('a fleet behind the daemon', function () {
  this.timeout(1_800_000);
  let web, actor, daemon, argo;
  const ringsFor = ({ id }) => listRings().filter(({ partner }) => partner === id);

  async function startWeb() {
    actor = await web.actor({ lasting: true });
    await actor.run(async ({ argo, listening }) => {
      const echo = (stream) => stream.on('error', () => {}).pipe(stream);
      await listening(argo.createServer({ allowHalfOpen: true }, echo), { port: 22, partner: 0 });
    });
  }
  async function assertServed(ports, size) {
    const expected = hash(pattern(size));
    assert.deepEqual(await actor.run(callAll, ports, size), Array(ports.length).fill(expected));
    const call = argo.connect({ host: 'web.argo', port: 22, wait: true, ...HALF_OPEN });
    assert.equal(hash(await readAll(call.end(pattern(size)))), expected);
  }

  before(async () => {
    assert.equal(String(fs.readFileSync('/sys/module/xen_gntalloc/parameters/limit')), '1024\n');
    web = await world.createDomain({ type: 'pv', name: 'web', memory: 384 });
    daemon = await startDaemon(await world.here(), undefined, { lasting: true });
    await startWeb();
  });
  beforeEach(async () => (argo = await daemon.open()));
  after(async () => {
    await actor?.kill();
    await daemon?.stop();
    await web?.destroy();
  });

  it('serves one guest on 200 ports', async () => {
    const ports = range(200).map((i) => 1000 + i);
    for (const port of ports)
      await listening(argo.createServer(HALF_OPEN, echo), { port, partner: web.id });
    await assertServed(ports, 100);
    assert.ok(ringsFor(web).length < 30 && argo.stats().spare.pages >= 32);
  });

  it(`serves ${PLACEHOLDERS} placeholders on 10 ports, beside a C peer and a guest that is restored and rebooted`, async () => {
    const faults = [];
    for (const port of PORTS) {
      const server = argo.createServer(HALF_OPEN, (stream) =>
        stream.extended ? echo(stream) : stream.on('error', () => {}).end('hello'),
      );
      await listening(
        server.on('partnerError', (error) => faults.push(error.message)),
        { port, partner: 'each' },
      );
    }
    for (const port of DATAGRAM_PORTS) {
      const socket = argo.createSocket({ port, partner: 'each' });
      await once(
        socket.on('message', (data, from) => socket.send(hash(data), from)),
        'listening',
      );
    }
    if (fs.existsSync('/modules/xen-argo.ko')) {
      const old = await world.newDomain({ name: 'old', tiny: true, modules: ['xen-argo'] });
      const hasRing = (port) => ringsFor(old).some((ring) => ring.port === port);
      await assertServed(PORTS, 100);
      await until(() => PORTS.every(hasRing));
      await old.sh(`driver-peer connect 0 ${PORTS.at(-1)} receive /tmp/got`);
      assert.equal(await old.sh('cat /tmp/got'), 'hello');
      const listener = old.sh('driver-peer listen 0 22 echo');
      const stream = argo.connect({ domain: old.id, port: 22, wait: true });
      stream.write('from dom0');
      assert.equal(String((await once(stream, 'data'))[0]), 'from dom0');
      await Promise.all([outcome(stream.end()), listener]);
    }

    // This stream is open while the rings are taken back.
    await actor.run(async ({ argo, kept, once, outcome }, port) => {
      kept.stream = argo.connect({ domain: 0, port });
      kept.outcome = outcome(kept.stream.on('data', () => kept.stream.write('again')));
      await once(kept.stream, 'connect');
    }, PORTS[0]);
    const placeholders = [];
    while (placeholders.length < PLACEHOLDERS)
      placeholders.push(await world.newDomain({ paused: true }));
    await until(() => ringsFor(placeholders.at(-1)).some(({ port }) => port === TRUNK_PORT));
    const trunks = listRings().filter(({ port }) => port === TRUNK_PORT);
    console.log(`${trunks.length} trunks; ${JSON.stringify(argo.stats().spare)} are left`);
    assert.deepEqual(
      ringsFor(web).map(({ port }) => port),
      [TRUNK_PORT],
    );
    await daemon.running.ready(/no ring is left for domain/);
    await actor.run(
      ({ kept, once }) => (kept.stream.write('first'), once(kept.stream, 'data').then(() => {})),
    );
    await assertServed(PORTS, 200_000);
    const answer = await actor.run(async ({ argo, once, pattern }, port) => {
      const socket = argo.createSocket({ partner: 0 });
      const sent = socket.send(pattern(130_960), { domain: 0, port });
      return String((await Promise.all([once(socket, 'message'), sent]))[0][0]);
    }, DATAGRAM_PORTS[0]);
    assert.equal(answer, hash(pattern(130_960)));

    await web.saveAndRestore();
    assert.equal(await actor.run(({ kept }) => kept.outcome), 'ECONNRESET');
    await assertServed(PORTS, 100);
    const call = argo.connect({ host: 'web.argo', port: 22 });
    const ended = outcome(call.on('data', () => call.write('again')));
    call.write('first');
    await once(call, 'data');
    await web.reboot();
    assert.equal(await ended, 'ECONNRESET');
    await startWeb();
    await assertServed(PORTS, 100);
    assert.deepEqual(faults, []);
  });
});
