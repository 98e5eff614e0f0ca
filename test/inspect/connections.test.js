const assert = require('node:assert/strict');
const fs = require('node:fs');
const net = require('node:net');
const os = require('node:os');
const path = require('node:path');

const { cli, follow } = require('../support/cli');
const { startDaemon } = require('../support/daemon');
const { listening, once, range, until } = require('../support/helpers');
const { connections, doorsOf, startCapture } = require('../support/inspection');
const { world } = require('../support/world');

const UPLOAD = 8 << 20;
const serveUnread = ({ argo, kept, listening }) =>
  listening(
    argo.createServer((stream) => (kept.stream = stream.on('error', () => {}))),
    { port: 80, partner: 1 },
  ).then(() => {});

describe('xen-argo connections', () => {
  let bus, dom0, guest;
  beforeEach(async () => {
    bus = await world.bus();
    await bus.createDomain(1, { name: 'web' });
    [dom0, guest] = [0, 1].map((id) => world.softwarePlace(bus, id));
  });

  async function upload() {
    const stream = (await bus.open(1)).connect({ domain: 0, port: 80 }).on('error', () => {});
    await once(stream, 'connect');
    return stream;
  }

  it('shows a stuck upload at both ends, with its cause', async () => {
    const server = await dom0.actor();
    await server.run(serveUnread);
    const stream = await upload();
    stream.write(Buffer.alloc(UPLOAD));

    const [sender, reader] = await until(async () => {
      const [there, here] = await Promise.all([connections(guest), connections(dom0)]);
      const rows = [there.connections[0], here.connections[1]];
      return (
        rows[0].waits[0] === 'no-credit' && rows[0].bytesSent === rows[1].bytesReceived && rows
      );
    });
    assert.equal(sender.pid, process.pid);
    assert.equal(sender.bytesSent + sender.bytesUnsent, UPLOAD);
    assert.deepEqual(
      { ...reader, ageMs: reader.ageMs > 0 },
      {
        kind: 'stream',
        state: 'open',
        side: 'server',
        localPort: 80,
        peer: { domain: 1, port: stream.localPort, name: 'web' },
        bytesSent: 0,
        bytesReceived: sender.bytesSent,
        bytesUnsent: 0,
        bytesUnread: sender.bytesSent,
        waits: ['reader-paused'],
        pid: server.pid,
        command: 'node',
        ageMs: true,
      },
    );
    const { stdout } = await cli(dom0, 'connections --timeout 30');
    assert.match(stdout, /^\d+ +node +server +listening +80 +for 1 /m);
    assert.match(
      stdout,
      /stream +open +80 +1:\d+ \(web\) +\d+s +0 +\d+K +0 +\d+K +our reader is paused/,
    );
  });

  it('shows the names that a server or socket is waiting for', async () => {
    const argo = await bus.open(0);
    const server = argo.createServer().listen({ port: 80, partner: [{ name: 'db' }] });
    const socket = argo.createSocket({ port: 81, partner: [{ pattern: 'we*' }, { name: 'db' }] });
    await Promise.all([once(server, 'listening'), once(socket, 'listening')]);
    socket.removePartner({ name: 'db' });
    const { stdout } = await cli(dom0, 'connections --timeout 30');
    assert.match(stdout, / 80 +for nobody \(db\) .* 81 +for 1 \(we\*\) /s);
  });

  it('filters by peer and by port', async () => {
    const argo = await bus.open(0);
    await listening(
      argo.createServer((stream) => stream.on('error', () => {})),
      { port: 80, partner: 1 },
    );
    argo.createSocket({ port: 81, partner: 0 });
    argo.createSocket({ port: 82, partner: 'any' });
    const { localPort } = await upload();
    const listed = async (words) => {
      const { stdout } = await cli(dom0, `connections --json --timeout 30 ${words}`);
      return JSON.parse(stdout)
        .connections.map((row) => `${row.kind} ${row.localPort}`)
        .join();
    };
    assert.deepEqual(
      await Promise.all(['-d web', `-p 81,${localPort}`, '-x 80 -x 82'].map(listed)),
      ['server 80,stream 80,datagram 82', 'stream 80,datagram 81', 'datagram 81'],
    );
  });

  it('lists a stopped process as not answering, and its peer as finding the ring full', async () => {
    const server = await dom0.actor();
    await server.run(serveUnread);
    const stream = await upload();
    (await bus.open(0)).createSocket({ port: 7, partner: 1 });
    server.signal('SIGSTOP');
    await until(() => /\) T /.test(fs.readFileSync(`/proc/${server.pid}/stat`, 'utf8')));
    stream.write(Buffer.alloc(UPLOAD));

    const [here, there] = await Promise.all([connections(dom0), connections(guest)]);
    assert.deepEqual(here.notAnswering, [{ pid: server.pid, command: 'node', reason: 'stopped' }]);
    assert.deepEqual(
      here.connections.map(({ kind, localPort }) => [kind, localPort]),
      [['datagram', 7]],
    );
    assert.deepEqual(there.connections[0].waits, ['peer-ring-full']);
  });

  it('gives up on a process whose event loop is blocked', async () => {
    const blocked = `require('.').open().then(() => { fs.writeSync(1, 'ready'); for (;;) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0); })`;
    await follow(dom0.spawn('node', ['-e', blocked])).ready(/ready/);
    const { code, stdout } = await cli(dom0, 'connections --timeout 100ms');
    assert.equal(code, 0);
    assert.match(stdout, /^process \d+ \(node\) is not answering: its event loop is busy/);
  });

  it('lists a process that holds a ring and has no door as not answering', async () => {
    const server = await dom0.actor();
    await server.run(serveUnread);
    fs.rmSync(doorsOf(bus)[0]);
    const [here, there] = await Promise.all([connections(dom0), connections(guest)]);
    assert.deepEqual(here.notAnswering, [{ pid: server.pid, command: 'node', reason: 'no-door' }]);
    assert.deepEqual(there.notAnswering, []);
  });

  it('sees a worker, a program under the preload, and a domain that has been restored', async () => {
    const inWorker = `require('.').open().then((argo) => argo.createSocket({ port: 7, partner: 0 }).on('listening', () => console.log('worker')))`;
    const program = `new worker_threads.Worker(${JSON.stringify(inWorker)}, { eval: true });
      net.createServer().listen(80, '127.0.0.1', () => console.log('main'))`;
    const env = { XEN_ARGO_LISTEN: '80', XEN_ARGO_PARTNER: '0' };
    const running = follow(guest.spawn('node', ['-r', './dist/register', '-e', program], { env }));
    await running.ready(/worker[^]*main|main[^]*worker/);
    await guest.saveAndRestore({});
    const kinds = async () => (await connections(guest)).connections.map(({ kind }) => kind).sort();
    await until(async () => (await kinds()).join() === 'datagram,server');
  });

  it('sees and captures a program behind the daemon, once', async () => {
    const daemon = await startDaemon(dom0);
    const server = await daemon.actor();
    await server.run(serveUnread);
    const capture = await startCapture(dom0, '-c', 4);
    const stream = await upload();
    stream.write('first');
    assert.match((await capture.done).stdout, /from 1:\d+ \(web\) to 0:80[^]*first/);
    stream.write(Buffer.alloc(UPLOAD));
    const { connections: rows, notAnswering } = await connections(dom0, { env: daemon.env });
    assert.deepEqual(notAnswering, []);
    assert.deepEqual(
      rows.map(({ pid, kind, peer, waits }) => [pid, kind, peer?.name, waits]),
      [
        [server.pid, 'server', undefined, undefined],
        [server.pid, 'stream', 'web', ['reader-paused']],
      ],
    );
  });

  it('asks the clients of a daemon that has restarted, and says which is stopped', async () => {
    const daemon = await startDaemon(dom0);
    const [server, stopped] = await Promise.all([daemon.actor(), daemon.actor()]);
    await server.run(serveUnread);
    await daemon.kill();
    await daemon.start();
    const capture = await startCapture(dom0);
    for (const { pid } of [server, stopped]) await capture.ready(new RegExp(`process ${pid}`));
    await capture.stop();
    stopped.signal('SIGSTOP');
    const { connections: rows, notAnswering } = await connections(dom0);
    assert.deepEqual(
      rows.map(({ pid }) => pid),
      [server.pid],
    );
    assert.deepEqual(notAnswering, [{ pid: stopped.pid, command: 'node', reason: 'stopped' }]);
  });

  it('leaves no door behind, also in a folder with a long path', async () => {
    const deep = { path: path.join(world.file('bus'), 'b'.repeat(200)) };
    const place = world.softwarePlace(deep, 0);
    const [closing, killed] = await Promise.all([place.actor(), place.actor()]);
    await closing.run(serveUnread);
    assert.equal((await connections(place)).connections.length, 1);
    await closing.run(({ argo }) => argo.close());
    assert.equal(doorsOf(deep).length, 1);
    await assert.rejects(killed.run(() => process.kill(process.pid, 'SIGKILL')));
    await place.run('node', ['-e', "require('.').open()"]);
    assert.deepEqual(doorsOf(deep), []);
  });

  it('takes no harm from nonsense at its door, or from many who wait there', async () => {
    const server = await dom0.actor();
    await server.run(serveUnread);
    const [door] = doorsOf(bus);
    assert.equal(fs.statSync(door).mode & 0o777, 0o600);
    const held = () => fs.readdirSync(`/proc/${server.pid}/fd`).length;
    const before = held();
    const knock = () =>
      net
        .connect(door)
        .on('error', () => {})
        .resume();
    const request = (content) => {
      const payload = Buffer.from(JSON.stringify(content));
      const header = Buffer.from(Uint32Array.of(60, 0, 0, payload.length).buffer);
      return Buffer.concat([Buffer.from('LOOK\n'), header, payload]);
    };
    const requests = [null, { version: 2, token: 'x' }, { version: 1, token: 'x', capture: {} }];
    for (const nonsense of ['x'.repeat(5000), `\n${'x'.repeat(99)}`, ...requests.map(request)]) {
      const socket = knock();
      socket.write(nonsense);
      await until(() => socket.closed);
      assert.equal(socket.bytesRead, 0);
    }

    const crowd = range(40).map(knock);
    await until(() => crowd.filter(({ closed }) => closed).length === 8);
    assert.equal((await connections(dom0)).notAnswering[0].reason, 'too-many');
    for (const socket of crowd) socket.destroy();
    await until(() => held() === before, 'the connections to be closed');
    assert.equal((await connections(dom0)).connections.length, 1);
  });

  const asRoot =
    process.geteuid() === 0 ? it : (title) => it.skip(`${title} (SKIPPED: needs root)`);

  asRoot('shows a user their own clients of the daemon and says so, and root all', async () => {
    // The checkout may lie where others cannot read it.
    const copy = fs.mkdtempSync(path.join(os.tmpdir(), 'xen-argo-copy-'));
    world.after(() => fs.rmSync(copy, { recursive: true }));
    fs.chmodSync(copy, 0o755);
    const parts = ['dist', 'package.json', 'build/Release/xen_argo.node', 'node_modules/commander'];
    for (const part of parts)
      fs.cpSync(part, path.join(copy, part), { recursive: true, dereference: true });
    const daemon = await startDaemon(dom0);
    const as = (uid) => ({ uid, gid: uid, cwd: copy, env: { ...daemon.env, XEN_ARGO_ADDON: '' } });
    const serve = (port, options, then = '') => {
      const program = `require('.').open().then((argo) => { argo.createSocket({ port: ${port}, partner: 1 }); ${then}; console.log('ready') })`;
      return follow(dom0.spawn('node', ['-e', program], options)).ready(/ready/);
    };
    await Promise.all([
      serve(1, as(0)),
      serve(2, as(65534)),
      serve(3, as(0), 'process.setuid(65532)'),
      serve(4, {}, 'process.setuid(65532)'),
    ]);
    const seenBy = async (uid) => {
      const { connections: rows, partial } = await connections(dom0, as(uid));
      return [rows.map(({ localPort }) => localPort).sort(), partial];
    };
    assert.deepEqual(await Promise.all([0, 65534, 65533].map(seenBy)), [
      [[1, 2, 3, 4], false],
      [[2], true],
      [[], true],
    ]);
    const { stdout } = await cli(dom0, 'connections --timeout 30', as(65533));
    assert.match(stdout, /^Other users' processes are not shown/);
  });

  it('lists a service whose package has been removed', async () => {
    const library = world.file('package');
    for (const part of ['dist', 'package.json', 'build/Release/xen_argo.node'])
      fs.cpSync(part, path.join(library, part), { recursive: true });
    const server = await dom0.actor({ library });
    await server.run(serveUnread);
    fs.rmSync(library, { recursive: true });
    const { stdout } = await cli(dom0, 'connections --timeout 10');
    assert.match(stdout, /server +listening +80 /);
  });

  it('says so when there is nothing to list', async () => {
    await listening((await bus.open(1)).createServer(), { port: 80, partner: 0 });
    assert.equal((await cli(dom0, 'connections')).stdout, 'No connections.\n');
  });
});
