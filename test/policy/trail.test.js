// What the running daemon records, and where.
const assert = require('node:assert/strict');
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const net = require('node:net');

const { follow, MAIN, needing } = require('../support/cli');
const { startDaemon } = require('../support/daemon');
const { listening, once, outcome, range, readAll, until } = require('../support/helpers');
const { policyFile } = require('../support/policy');
const { world } = require('../support/world');

describe("the daemon's audit trail", () => {
  let bus, daemon, argo, web, vault;
  let seen;
  beforeEach(async () => {
    bus = await world.bus();
    await bus.createDomain(5, { name: 'web' });
    await bus.createDomain(7, { name: 'vault' });
    [web, vault, seen] = [await bus.open(5), await bus.open(7), 0];
    daemon = await startDaemon(world.softwarePlace(bus, 0), 'allow * listen,connect 80,81 web');
    argo = await daemon.open();
  });

  /** Waits for so many further lines, and returns all that have come. */
  async function news(count) {
    const lines = await until(async () => {
      const all = await daemon.audit();
      return all.length >= seen + count && all.slice(seen);
    });
    seen += lines.length;
    return lines;
  }
  const gist = (lines) => lines.map((it) => `${it.event} ${it.verdict} ${it.name} ${it.port}`);
  const answer = (stream) => stream.on('error', () => {}).once('data', () => stream.end('hello'));

  it('tells a port, a call and its end apart, and has the bytes at the end', async () => {
    await listening(argo.createServer(answer), { port: 80, partner: 5 });
    await readAll(web.connect({ domain: 0, port: 80 }).end('hi'));
    const [open, call, end] = await news(3);
    assert.deepEqual(
      gist([open, call, end]),
      ['open', 'call', 'end'].map((it) => `${it} allow web 80`),
    );
    assert.deepEqual(
      [end.call, end.bytesSent, end.bytesReceived, end.reset],
      [call.call, 5, 2, null],
    );
    assert.ok(Math.abs(Date.parse(end.time) - Date.parse(call.time) - end.durationMs) < 1000);
    assert.equal(call.file, daemon.policyFile);

    await outcome(argo.connect({ domain: 5, port: 81 }));
    const [out, failed] = await news(2);
    assert.deepEqual(
      [out.action, out.call > call.call, failed.reset],
      ['connect', true, 'ECONNREFUSED'],
    );
  });

  it('has the call of a guest that the policy keeps out, and none that is merely not served', async () => {
    // A guest has a trunk only while some port is open to it.
    await daemon.reload('allow * listen 80,81 web\nallow * listen 82 vault');
    await listening(argo.createServer(answer), { port: 82, partner: 7 });
    await listening(argo.createServer(answer), { port: 80, partner: 'each' });
    await news(4);
    await outcome(web.connect({ domain: 0, port: 81 }));
    for (const port of [80, 81]) await outcome(vault.connect({ domain: 0, port }));
    const lines = await news(2);
    assert.deepEqual(gist(lines), ['call deny vault 80', 'call deny vault 81']);
    assert.deepEqual(
      lines.map(({ uid }) => uid),
      [process.geteuid(), null],
    );
  });

  it('has one line for each port and call that a reload denies', async () => {
    const server = argo.createServer((stream) => stream.on('error', () => {}).pipe(stream));
    await listening(
      server.on('partnerError', () => {}),
      { port: 80, partner: 'each' },
    );
    const stream = web.connect({ domain: 0, port: 80 }).on('error', () => {});
    stream.write('abc');
    await once(stream, 'data');
    await news(4);
    for (const text of [
      'allow * listen 80 web\nallow * listen 82 web',
      'allow * listen 80 db\nallow * listen 82 web',
    ])
      await daemon.reload(text);
    await until(() => server.partners.length === 0);
    await listening(argo.createServer(), { port: 82, partner: 5 });
    const lines = await news(3);
    assert.deepEqual(gist(lines), ['revoke deny web 80', 'end deny web 80', 'open allow web 82']);
    assert.deepEqual([lines[1].bytesReceived, lines[1].reset], [3, 'EACCES']);
  });

  it('has one line for all the datagrams between two addresses', async () => {
    const [near, far] = [
      argo.createSocket({ port: 80, partner: 5 }),
      web.createSocket({ port: 81, partner: 0 }),
    ];
    for (let i = 0; i < 3; i++)
      await Promise.all([near.send('x', far.address()), once(far, 'message')]);
    for (let i = 0; i < 3; i++)
      await Promise.all([far.send('x', near.address()), once(near, 'message')]);
    assert.deepEqual(gist(await news(3)), [
      'open allow web 80',
      'send allow web 81',
      'receive allow web 80',
    ]);
  });
});

describe("the daemon's output", () => {
  async function start(words, spawn) {
    const socket = world.file('socket');
    const args = [MAIN, 'daemon', '--policy', policyFile(''), '--socket', socket, ...words];
    const place = await world.here();
    const running = follow(spawn ? spawn(place, args) : place.spawn('node', args));
    await running.ready(/listening on/);
    running.refuses = async (count) => {
      for (const port of range(count)) {
        const answer = await readAll(net.connect(socket).end(`CONNECT 0 ${port + 1}\n`));
        assert.match(String(answer), /^ERR EACCES/);
      }
    };
    return running;
  }

  it('can be /dev/stdout where that is a socket, as under systemd', async () => {
    const running = await start(['--audit', '/dev/stdout']);
    await running.refuses(1);
    await until(() => /^{.*"verdict":"deny".*}\n$/.test(running.stdout));
    running.child.stdout.destroy();
    await running.refuses(3);
  });

  it('can be a FIFO that nobody has opened yet', async () => {
    const fifo = world.file('fifo');
    execFileSync('mkfifo', [fifo]);
    const running = await start(['--audit', fifo]);
    await running.refuses(300);
    await running.ready(/cannot write the audit trail/);
    const [fd, bytes] = [fs.openSync(fifo, 'r+'), Buffer.alloc(1 << 20)];
    world.after(() => fs.closeSync(fd));
    const lines = bytes.toString('utf8', 0, fs.readSync(fd, bytes)).trimEnd().split('\n');
    assert.deepEqual(
      lines.map((line) => JSON.parse(line).port - 1),
      range(lines.length),
    );
  });

  needing('python3')('holds nobody up in a terminal under Ctrl-S, and catches up', async () => {
    const inTerminal = 'import pty, sys; pty.spawn(sys.argv[1:])';
    const running = await start([], (place, args) =>
      place.spawn('python3', ['-c', inTerminal, 'node', ...args]),
    );
    running.child.stdin.write('\x13');
    await running.refuses(100);
    assert.doesNotMatch(running.stdout, /"port":100,/);
    running.child.stdin.write('\x11');
    await running.ready(/"port":100,/);
    running.child.stdin.end('\x03');
    await running.done;
  });
});
