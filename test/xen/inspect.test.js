// Runs in dom0. The rig has no tshark, so XEN_ARGO_TEST_SHOW=1 prints the capture for the host's.
const assert = require('node:assert/strict');
const fs = require('node:fs');
const http = require('node:http');

const { cli } = require('../support/cli');
const { once, until } = require('../support/helpers');
const { connections, startCapture } = require('../support/inspection');
const { world } = require('../support/world');
const { sharedGuest } = require('./driver-guests');

const DOWNLOAD = 8 << 20;

describe('looking into dom0', () => {
  it('singles out the guest that has stopped reading, and captures the one that is served', async function () {
    this.timeout(300_000);
    const [dom0, argo, port] = [await world.here(), await world.open(), world.port()];
    const guests = await Promise.all(
      ['stalled', 'served'].map((name) => world.newDomain({ name })),
    );
    const [stalled, served] = await Promise.all(guests.map((guest) => guest.actor()));
    const web = http.createServer(({ url, socket }, response) =>
      response.end(url === '/big' ? Buffer.alloc(DOWNLOAD) : `hello, ${socket.remoteName}`),
    );
    await once(argo.serve(web, { port, partner: guests.map(({ id }) => id) }), 'listening');
    web.keepAliveTimeout = 0;
    const file = world.file('served.pcapng');
    const capture = await startCapture(dom0, '-w', file, '-d', guests[1].name);

    await stalled.run(({ argo, kept }, port) => {
      kept.stream = argo.connect({ domain: 0, port }).on('error', () => {});
      kept.stream.write('GET /big HTTP/1.1\r\nHost: dom0\r\n\r\n');
    }, port);
    const answer = await served.run(async ({ argo, kept, once }, port) => {
      kept.stream = argo.connect({ domain: 0, port }).on('error', () => {});
      kept.stream.write('GET /small HTTP/1.1\r\nHost: dom0\r\n\r\n');
      return String(await once(kept.stream, 'data'));
    }, port);
    assert.ok(answer.endsWith(`hello, ${guests[1].name}`), answer);
    await until(() => argo.stats().connections.some(({ waits }) => waits?.includes('no-credit')));

    const streams = (await connections(dom0)).connections.filter(({ kind }) => kind === 'stream');
    assert.deepEqual(
      streams.map(({ peer, waits, bytesUnsent }) => [peer.name, waits, bytesUnsent > DOWNLOAD / 2]),
      [
        [guests[0].name, ['no-credit'], true],
        [guests[1].name, [], false],
      ],
    );
    const [inGuest] = (await connections(guests[0])).connections;
    assert.deepEqual(inGuest.waits, ['reader-paused']);
    const { hypercalls, spare } = argo.stats();
    assert.ok(hypercalls.sendv > 0 && spare.rings <= 126);

    assert.equal((await capture.stop()).dropped, 0);
    const recorded = fs.readFileSync(file);
    assert.ok(recorded.includes(answer) && !recorded.includes('/big'));
    if (!process.env.XEN_ARGO_TEST_SHOW) return;
    console.log((await cli(dom0, 'connections --timeout 30')).stdout);
    console.log(`pcapng in base64: ${recorded.toString('base64')}`);
  });

  it("gives a datagram its sender's name, and sends one to a name", async () => {
    const [argo, guest, peer] = [await world.open(), await world.there(), await world.peer()];
    const { name } = (await argo.domains()).find(({ domain }) => domain === guest.id);
    const port = world.port();
    await peer.run(({ argo, kept }, port) => {
      kept.socket = argo.createSocket({ port, partner: 0 });
      kept.socket.on('message', (data, from) => kept.socket.send(`${data} ${from.name}`, from));
    }, port);
    const socket = argo.createSocket({ partner: guest.id });
    await socket.send('from', { host: `${name}.argo`, port });
    const [data, from] = await once(socket, 'message');
    assert.deepEqual([String(data), from.name], ['from undefined', name]);
  });
});

describe('looking into a guest on the driver', () => {
  it("shows an ordinary user's stuck upload to that user and to root, and to no other", async function () {
    this.timeout(300_000);
    const [guest, argo] = [await sharedGuest('restricted'), await world.open()];
    const port = world.port();
    argo
      .createServer({ stallTimeout: 0 }, (stream) => stream.on('error', () => {}))
      .listen({ port, partner: guest.id });
    const sender = await guest.actor(world.ordinaryUser);
    await sender.run(
      async ({ argo, kept, once, until }, port, size) => {
        kept.stream = argo.connect({ domain: 0, port }).on('error', () => {});
        await once(kept.stream, 'connect');
        kept.stream.write(Buffer.alloc(size));
        await until(() => argo.stats().connections[0].waits.length > 0);
      },
      port,
      DOWNLOAD,
    );

    const users = [world.ordinaryUser, { ...world.ordinaryUser, uid: 65533 }, {}];
    const seen = [];
    for (const user of users) {
      const { connections: rows } = await connections(guest, {
        ...user,
        env: { XEN_ARGO_BACKEND: 'driver' },
      });
      seen.push(rows.map(({ pid, waits }) => [pid, waits]));
    }
    const stuck = [[sender.pid, ['peer-ring-full']]];
    assert.deepEqual(seen, [stuck, [], stuck]);
  });
});
