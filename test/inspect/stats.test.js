const assert = require('node:assert/strict');
const diagnostics = require('node:diagnostics_channel');
const net = require('node:net');

const { listening, once, outcome, readAll, until } = require('../support/helpers');
const { world } = require('../support/world');

const TO = { domain: 0, port: 80 };

describe('counters and diagnostics channels', () => {
  let bus, host, guest;
  beforeEach(async () => {
    bus = await world.bus();
    await bus.createDomain(1, { name: 'web' });
    [host, guest] = [await bus.open(0), await bus.open(1)];
  });

  const echo = (options = {}, partner = 1) =>
    listening(
      host.createServer(options, (stream) => stream.on('error', () => {}).pipe(stream)),
      { port: 80, partner },
    );
  const onlyServerLeft = () => until(() => host.stats().connections.length === 1);

  it('counts bytes, messages, hypercalls and rings, also of what has closed', async () => {
    await echo();
    await readAll(guest.connect(TO).end(Buffer.alloc(1 << 20)));
    const socket = host.createSocket({ port: 7, partner: 1 });
    const sender = guest.createSocket({ partner: 0 });
    await Promise.all([once(socket, 'message'), sender.send('12345', socket.address())]);
    await Promise.all([socket.close(), sender.close(), onlyServerLeft()]);

    const { hypercalls, connections, ...counters } = host.stats();
    assert.deepEqual(counters, {
      bytesSent: 1 << 20,
      bytesReceived: (1 << 20) + 5,
      messagesSent: 0,
      messagesReceived: 1,
      connects: 0,
      accepts: 1,
      failedConnects: {},
      refusals: {},
      resets: {},
      restores: 0,
      spare: { rings: 127, pages: null },
    });
    assert.deepEqual([connections[0].kind, connections[0].partners], ['server', [1]]);
    host.notify();
    assert.deepEqual(host.stats().hypercalls, { ...hypercalls, notify: hypercalls.notify + 1 });
    assert.ok(hypercalls.sendv >= 8);
    await guest.close();
    const { connects, messagesSent, bytesSent } = guest.stats();
    assert.deepEqual([connects, messagesSent, bytesSent], [1, 1, (1 << 20) + 5]);
  });

  it('counts refusals, failed connects and resets by cause, and restores', async () => {
    const blockList = new net.BlockList();
    blockList.addAddress('1.0.0.2');
    const server = await echo({ blockList, maxConnectionsPerDomain: 1 }, 'any');
    server.removePartner(3);
    const open = guest.connect(TO);
    await once(open, 'connect');
    for (const argo of [guest, await bus.open(2), await bus.open(3)])
      await outcome(argo.connect(TO));
    server.maxConnections = 1;
    await outcome(guest.connect(TO));
    open.destroy();
    await onlyServerLeft();
    await bus.restoreDomain(1);

    const [here, there] = [host.stats(), guest.stats()];
    assert.deepEqual(here.refusals, {
      'max-connections-per-domain': 1,
      'block-list': 1,
      'not-a-partner': 1,
      'max-connections': 1,
    });
    assert.deepEqual([here.resets, there.resets], [{ ECONNRESET: 1 }, { destroyed: 1 }]);
    assert.deepEqual([there.failedConnects, there.restores], [{ ECONNREFUSED: 2 }, 1]);
  });

  it('shows the states of a stream, and what a datagram socket waits for', async () => {
    await listening(
      host.createServer({ allowHalfOpen: true }, (stream) => stream.on('error', () => {})),
      { port: 80, partner: 1 },
    );
    guest
      .connect(TO)
      .on('error', () => {})
      .end();
    assert.equal(guest.stats().connections[0].state, 'connecting');
    await until(() => host.stats().connections[1]?.state === 'write-only');
    assert.equal(guest.stats().connections[0].state, 'read-only');

    guest.createSocket({ port: 7, partner: 0, ringSize: 4096 });
    const sender = host.createSocket({ partner: 1 });
    await sender.send(Buffer.alloc(3000), { domain: 1, port: 7 });
    sender.send(Buffer.alloc(3000), { domain: 1, port: 7 }).catch(() => {});
    const { waits, blockedOn, bytesUnsent } = await until(() =>
      host.stats().connections.find((row) => row.blockedOn?.length),
    );
    assert.deepEqual(
      [waits, blockedOn, bytesUnsent],
      [['peer-ring-full'], [{ domain: 1, port: 7, name: 'web' }], 3000],
    );
    const reader = guest.stats().connections.at(-1);
    assert.deepEqual([reader.waits, reader.bytesUnread >= 3000], [['reader-paused'], true]);
  });

  it('publishes connects, accepts, refusals and closes', async () => {
    const heard = { connect: [], connectFailed: [], accept: [], refuse: [], close: [] };
    for (const [name, messages] of Object.entries(heard)) {
      const listener = (message) => messages.push(message);
      diagnostics.subscribe(`xen-argo.${name}`, listener);
      world.after(() => diagnostics.unsubscribe(`xen-argo.${name}`, listener));
    }
    const server = await echo({ maxConnectionsPerDomain: 1 });
    const client = guest.connect(TO);
    const [[accepted]] = await Promise.all([once(server, 'connection'), once(client, 'connect')]);
    await outcome(guest.connect(TO));
    await readAll(client.end('abc'));
    await until(() => heard.close.length === 2);

    const remote = { domain: 1, port: client.localPort };
    const atServer = { socket: accepted, local: TO, remote, remoteName: 'web' };
    assert.deepEqual(heard.accept, [atServer]);
    assert.deepEqual(
      heard.connect.map(({ socket, remote }) => [socket, remote]),
      [[client, TO]],
    );
    assert.deepEqual(heard.refuse, [
      { local: TO, remote, remoteName: 'web', cause: 'max-connections-per-domain' },
    ]);
    assert.deepEqual(
      heard.connectFailed.map(({ error }) => error.code),
      ['ECONNREFUSED'],
    );
    assert.deepEqual(
      heard.close.find(({ socket }) => socket === accepted),
      { ...atServer, bytesSent: 3, bytesReceived: 3, reset: undefined },
    );
  });

  it('feeds prom-client, as examples/metrics.js does', async () => {
    const { register } = require('prom-client');
    world.after(() => register.clear());
    require('../../examples/metrics').exportMetrics(host);

    await echo({ maxConnectionsPerDomain: 1 });
    const client = guest.connect(TO).on('error', () => {});
    await once(
      client.on('connect', () => client.write('abc')),
      'data',
    );
    await outcome(guest.connect(TO));
    await register.metrics();
    const metrics = await register.metrics();
    for (const line of [
      'argo_bytes_total{direction="received"} 3',
      'argo_refusals_total{cause="max-connections-per-domain"} 1',
      'argo_accepts_total{peer="web"} 1',
      'argo_waiting{cause="no-credit"} 0',
      'argo_spare_rings 127',
    ])
      assert.ok(metrics.includes(`\n${line}\n`), `${line} in ${metrics}`);
  });
});
