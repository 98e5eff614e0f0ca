const assert = require('node:assert/strict');
const fs = require('node:fs');
const http = require('node:http');
const https = require('node:https');
const path = require('node:path');
const { text } = require('node:stream/consumers');
const tls = require('node:tls');

const { cli, needing } = require('../support/cli');
const { startDaemon } = require('../support/daemon');
const { hash, listening, once, outcome, pattern, readAll, until } = require('../support/helpers');
const { doorsOf, packets, startCapture, tshark } = require('../support/inspection');
const secure = require('../support/secure');
const { world } = require('../support/world');

const withTshark = needing('tshark');

describe('xen-argo capture', () => {
  let bus, dom0, host, guest, file;
  beforeEach(async () => {
    bus = await world.bus();
    await bus.createDomain(1, { name: 'web' });
    [host, guest] = [await bus.open(0), await bus.open(1)];
    dom0 = world.softwarePlace(bus, 0);
    file = world.file('argo.pcapng');
  });

  async function get(options) {
    const [response] = await once(http.get({ host: '0.argo', ...options }), 'response');
    return text(response);
  }

  withTshark(
    'lets tshark decode HTTP and TLS, and shows datagrams, refusals and resets',
    async () => {
      const answer = (request, response) => response.end(`this is ${request.url}`);
      const keys = world.file('keys');
      const secureServer = https.createServer(secure.server, answer);
      secureServer.on('keylog', (line) => fs.appendFileSync(keys, line));
      host.serve(http.createServer(answer), { port: 0x12345678, partner: 1 });
      host.serve(secureServer, { port: 443, partner: 1 });
      host.createServer({ maxConnectionsPerDomain: 0 }).listen({ port: 81, partner: 1 });
      host.createServer((stream) => stream.destroy()).listen({ port: 82, partner: 1 });
      const syslog = host.createSocket({ port: 514, partner: 1 });
      const old = guest.connect({ domain: 0, port: 0x12345678 });
      old.write('GET /earlier HTTP/1.1\r\nHost: a\r\n\r\n');
      await once(old, 'data');
      const capture = await startCapture(dom0, '-w', file);

      old.end('GET /midway HTTP/1.1\r\nHost: a\r\n\r\n');
      await once(old.resume(), 'close');
      const overTls = () =>
        tls.connect({ ...secure.client, socket: guest.connect({ domain: 0, port: 443 }) });
      assert.equal(await get({ path: '/secret', createConnection: overTls }), 'this is /secret');
      for (const port of [81, 82]) await outcome(guest.connect({ domain: 0, port }).resume());
      void guest.createSocket({ partner: 0 }).send('<13>disk full', { domain: 0, port: 514 });
      await once(syslog, 'message');
      assert.equal((await capture.stop()).dropped, 0);

      assert.equal(fs.statSync(file).mode & 0o777, 0o600);
      const fields = [
        'ip.src',
        'tcp.srcport',
        'http.request.uri',
        'http.file_data',
        'syslog.msg',
        'tcp.flags.reset',
        'frame.comment',
        'tcp.analysis.flags',
        'ip.checksum.status',
        '_ws.malformed',
      ];
      const all = await packets(
        file,
        fields,
        '-o',
        `tls.keylog_file:${keys}`,
        '-o',
        'ip.check_checksum:true',
      );
      const seen = (field) => all.map((packet) => packet[field]).filter(Boolean);
      assert.deepEqual(seen('http.request.uri'), ['/midway', '/secret']);
      assert.equal(seen('http.file_data').length, 2);
      assert.deepEqual(seen('syslog.msg'), ['disk full']);
      assert.match(
        seen('frame.comment')[0],
        /from 1:\d+ \(web\) to 0:305419896, in process \d+, open before/,
      );
      const resets = all.filter((packet) => /1|True/.test(packet['tcp.flags.reset']));
      assert.deepEqual(
        resets.map((packet) => [packet['ip.src'], packet['tcp.srcport'], packet['frame.comment']]),
        [
          ['1.0.0.0', '81', 'max-connections-per-domain'],
          ['1.0.0.0', '82', ''],
        ],
      );
      assert.deepEqual([seen('tcp.analysis.flags'), seen('_ws.malformed')], [[], []]);
      assert.deepEqual([...new Set(seen('ip.checksum.status'))], ['1']);
    },
  );

  withTshark(
    'lets tshark follow a long stream through a pipe, once, with both ends in one domain',
    async () => {
      const data = pattern(3 << 20);
      for (const port of [9, 10])
        await listening(
          host.createServer((stream) => stream.pipe(stream)),
          { port, partner: 0 },
        );
      const capture = await startCapture(dom0, '-p', 9, '-d', 0);
      for (const port of [10, 9])
        await readAll(
          host.connect({ domain: 0, port }).end(port === 9 ? data.subarray(0, 1 << 20) : 'other'),
        );
      assert.equal((await capture.stop()).dropped, 0);
      fs.writeFileSync(file, capture.stdout, 'latin1');

      const lines = (await tshark(file, '-q', '-z', 'follow,tcp,raw,0')).split('\n');
      const side = (shape) =>
        hash(
          Buffer.from(
            lines
              .filter((line) => shape.test(line))
              .join('')
              .replaceAll('\t', ''),
            'hex',
          ),
        );
      const whole = hash(data.subarray(0, 1 << 20));
      assert.deepEqual([side(/^[\da-f]+$/), side(/^\t[\da-f]+$/)], [whole, whole]);
      assert.ok(fs.statSync(file).size < 2.2 * 2 ** 20);
    },
  );

  withTshark(
    'shows of a stuck write only what has crossed, and only for the peer named',
    async () => {
      await bus.createDomain(2, { name: 'db' });
      for (const argo of [guest, await bus.open(2)])
        await listening(
          argo.createServer((stream) => stream.on('error', () => {})),
          { port: 9, partner: 0 },
        );
      const capture = await startCapture(dom0, '-w', file, '-d', 'web');
      for (const domain of [1, 2])
        host
          .connect({ domain, port: 9 })
          .on('error', () => {})
          .write(Buffer.alloc(8 << 20));
      await until(() => {
        const [sent, received] = [host.stats().connections[0], guest.stats().connections[1]];
        return (
          sent.waits[0] === 'no-credit' &&
          sent.bytesSent === received?.bytesReceived &&
          fs.statSync(file).size > sent.bytesSent
        );
      });
      await capture.stop();
      const all = await packets(file, ['tcp.len']);
      assert.equal(
        all.reduce((sum, packet) => sum + Number(packet['tcp.len']), 0),
        host.stats().connections[0].bytesSent,
      );
    },
  );

  for (const where of ['on the bus', 'behind the daemon']) {
    it(`drops and counts while it is stopped, and holds no traffic up, ${where}`, async () => {
      const argo = where === 'on the bus' ? host : await (await startDaemon(dom0)).open();
      const socket = argo.createSocket({ port: 9, partner: 1 }).on('message', () => {});
      const capture = await startCapture(dom0, '-w', file);
      capture.child.kill('SIGSTOP');
      const sender = guest.createSocket({ partner: 0 });
      for (let i = 0; i < 400; i++) await sender.send(Buffer.alloc(60_000), socket.address());
      await until(() => argo.stats().messagesReceived === 400);
      capture.child.kill('SIGCONT');
      const { captured, dropped } = await capture.stop();
      assert.ok(captured > 100 && dropped > 100, `${captured} and ${dropped}`);
      assert.equal(captured + dropped, 400);
    });
  }

  it('leaves out an excluded port, and the next domain with the id of its filter', async () => {
    const sockets = [9, 22].map((port) => host.createSocket({ port, partner: 'any' }));
    const send = (from, socket, words) =>
      Promise.all([
        from.createSocket({ partner: 0 }).send(words, socket.address()),
        once(socket, 'message'),
      ]);
    const capture = await startCapture(dom0, '-w', file, '-d', 'web', '-x', 22);
    await send(guest, sockets[1], 'excluded');
    await send(guest, sockets[0], 'wanted');
    await until(() => fs.readFileSync(file).includes('wanted'));
    await bus.destroyDomain(1);
    await bus.createDomain(1, { name: 'vault' });
    await send(await bus.open(1), sockets[0], 'secret');
    assert.deepEqual(await capture.stop(), { captured: 1, dropped: 0 });
  });

  it('attaches to a later process, and has its last words although it is killed', async () => {
    const capture = await startCapture(dom0, '-w', file);
    guest.createSocket({ port: 9, partner: 0 });
    const late = await dom0.actor();
    await capture.ready(new RegExp(`attached to process ${late.pid}`));
    await assert.rejects(
      late.run(async ({ argo }) => {
        await argo.createSocket({ partner: 1 }).send('last words', { domain: 1, port: 9 });
        process.kill(process.pid, 'SIGKILL');
      }),
    );
    assert.deepEqual(await capture.stop(), { captured: 1, dropped: 0 });
    assert.ok(fs.readFileSync(file).includes('last words'));
    assert.match(capture.stderr, new RegExp(`process ${late.pid} has broken off`));
  });

  it('is let go of when it is killed, and ends by itself after a count', async () => {
    // Linux lists a socket that was accepted under its listener's address.
    const door = path.basename(doorsOf(bus).find((each) => each.includes('door.0.')));
    const held = () => fs.readFileSync('/proc/net/unix', 'utf8').split(door).length - 2;
    const [killed, counting] = await Promise.all([startCapture(dom0), startCapture(dom0, '-c', 2)]);
    assert.equal(held(), 2);
    killed.child.kill('SIGKILL');
    await until(() => held() === 1);
    const socket = host.createSocket({ partner: 0 });
    for (let i = 0; i < 3; i++) await socket.send('x', socket.address());
    assert.match((await counting.done).stderr, /^2 packets captured, 0 dropped/m);
    await until(() => held() === 0);
  });

  it('writes where nobody else can read, also in place of a file that others have open', async () => {
    const [link, target] = [world.file('link'), world.file('target')];
    for (const each of [file, target]) fs.writeFileSync(each, 'old', { mode: 0o644 });
    fs.symlinkSync(target, link);
    const reader = fs.openSync(file);
    world.after(() => fs.closeSync(reader));
    await Promise.all(
      [file, link].map(async (each) => {
        await (await startCapture(dom0, '-w', each)).stop();
        assert.equal(fs.statSync(each).mode & 0o777, 0o600);
        assert.equal(fs.readFileSync(each).readUInt32LE(), 0x0a0d0d0a);
      }),
    );
    assert.equal(fs.readFileSync(reader, 'utf8'), 'old');
  });

  it('names the cause when it cannot start', async () => {
    const [name, folder] = await Promise.all([
      cli(dom0, 'capture -d nobody'),
      cli(dom0, ['capture', '-w', `${file}/x`]),
    ]);
    assert.deepEqual([name.code, folder.code], [1, 1]);
    assert.match(name.stderr, /no domain is named "nobody"/);
    assert.match(folder.stderr, /cannot write to .*ENOENT/);
  });
});
