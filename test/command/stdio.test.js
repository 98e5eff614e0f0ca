// Exit status 0 means that every byte was handed over, whatever stdin and stdout are.
const assert = require('node:assert/strict');
const { spawnSync } = require('node:child_process');
const fs = require('node:fs');

const { shell, startCli, startShell } = require('../support/cli');
const { hash, listening, once, pattern, readAll, until } = require('../support/helpers');
const { ACK, DATA, RST, WirePeer } = require('../support/wire-peer');
const { world } = require('../support/world');

describe("xen-argo's stdin and stdout", () => {
  let bus, dom0, guest;
  beforeEach(async () => {
    bus = await world.bus();
    [dom0, guest] = [0, 1].map((id) => world.softwarePlace(bus, id));
  });
  const serve = async (handle) =>
    listening(
      (await bus.open(0)).createServer({ allowHalfOpen: true }, (stream) =>
        handle(stream.on('error', () => {})),
      ),
      { port: 5555, partner: 1 },
    );

  /** A loop device over a new file. */
  function blockDevice(test, content) {
    const file = world.file('disk');
    fs.writeFileSync(file, content);
    const { status, stdout } = spawnSync('losetup', ['--find', '--show', file]);
    if (status !== 0) {
      test.test.title += ' (SKIPPED: needs root and a loop device)';
      test.skip();
    }
    const device = String(stdout).trim();
    world.after(() => spawnSync('losetup', ['--detach', device]));
    return device;
  }

  for (const [listener, caller] of [
    ['cat -l -d 1 --recv-only', 'cat -d 0 -w'],
    ['ttcp -r -d 1', 'ttcp -t 0 -w'],
  ]) {
    it(`can be block devices (${listener})`, async function () {
      const data = pattern(1 << 20);
      const [from, to] = [data, Buffer.alloc(data.length)].map((bytes) => blockDevice(this, bytes));
      const results = await Promise.all([
        shell(dom0, `xen-argo ${listener} >${to}`),
        shell(guest, `xen-argo ${caller} <${from}`),
      ]);
      assert.deepEqual(
        [...results.map(({ code }) => code), hash(fs.readFileSync(to))],
        [0, 0, hash(data)],
      );
    });
  }

  it('fail if the last write is short, or there is no room at all', async () => {
    await serve((stream) => stream.end(Buffer.alloc(20_000)));
    // The limit on file size is a full disk for one process. It is set once the bus's files exist.
    const file = world.file('out');
    const short = await startShell(guest, `exec xen-argo cat -l -d 0 -p 1 --recv-only >${file}`);
    await short.ready(/listening/);
    const stream = (await bus.open(0)).connect({ domain: 1, port: 1 }).on('error', () => {});
    await once(stream, 'connect');
    spawnSync('prlimit', ['--fsize=1000', `--pid=${short.child.pid}`]);
    stream.end(Buffer.alloc(1500));
    assert.deepEqual([(await short.done).code, /stdout: EFBIG/.test(short.stderr)], [1, true]);

    for (const words of ['cat -d 0', 'rings', '--version']) {
      const { code, stderr } = await shell(guest, `xen-argo ${words} >/dev/full`);
      assert.deepEqual([code, /stdout: ENOSPC/.test(stderr)], [1, true], words);
    }
  });

  it('fail before any peer is called if stdin cannot be read', async () => {
    for (const words of ['cat -d 0', 'ttcp -t 0']) {
      const { code, stderr } = await shell(guest, `xen-argo ${words} </`);
      assert.deepEqual([code, stderr], [1, 'xen-argo: cannot read stdin: it is a folder\n']);
    }
  });

  it('leave a socket usable, and blocking, for whoever writes next', async () => {
    await serve((stream) => stream.end('answer\n'));
    const line = 'xen-argo cat -d 0; echo after; grep flags /proc/self/fdinfo/1';
    const { code, stdout } = await shell(guest, line);
    const [, flags] = /^answer\nafter\nflags:\s+(\d+)\n$/.exec(stdout);
    assert.deepEqual([code, parseInt(flags, 8) & fs.constants.O_NONBLOCK], [0, 0]);
  });

  it('can be one socket, which is shut down only if no shell has it too', async () => {
    await serve((stream) => stream.end('answer\n'));
    const shared = startShell(guest, 'exec <&1; xen-argo cat -d 0 --recv-only; echo after');
    assert.equal((await shared.done).stdout, 'answer\nafter\n');
    const alone = startShell(guest, 'exec xen-argo cat -d 0 <&1');
    assert.equal(String(await readAll(alone.child.stdout)), 'answer\n');
  });

  it('fail if a peer answers and leaves with input still to come from a file', async () => {
    const driver = new WirePeer(await bus.open(0), 5555, { domain: 1 });
    // Reads of the file are held up, as by a slow disk, until the peer has left.
    const [file, preload] = ['input', 'slow.js'].map(world.file);
    fs.writeFileSync(file, 'never sent');
    fs.writeFileSync(
      preload,
      `const fs = require('node:fs'), { read } = fs;
       const alive = setInterval(() => {}, 1000);
       fs.read = (...args) => process.once('SIGUSR2', () => (clearInterval(alive), read(...args)));`,
    );
    const running = startShell(guest, `exec xen-argo cat -d 0 <${file}`, {
      env: { NODE_OPTIONS: `-r ${preload}` },
    });
    const { id, from } = await driver.next();
    driver.to = from;
    driver.send(ACK, id);
    driver.send(DATA, id, 'busy');
    driver.send(RST, id);
    await running.ready(/busy/);
    running.child.kill('SIGUSR2');
    assert.equal((await running.done).code, 1);
  });

  it("fail if exec's peer leaves before the command's output", async () => {
    const script = 'cat; sleep 0.1; trap "" PIPE; head -c 4000000 /dev/zero; true';
    const server = await startCli(dom0, ['exec', '-ld1', '--', 'sh', '-c', script]);
    const stream = (await bus.open(1)).connect({ domain: 0, port: 5555, allowHalfOpen: true });
    await once(stream.end(), 'data');
    stream.destroy();
    assert.deepEqual([(await server.done).code, /peer left/.test(server.stderr)], [1, true]);
  });

  it('take every datagram that has arrived, however slow the reader', async () => {
    const [argo, fifo] = [await bus.open(0), world.file('fifo')];
    const socket = argo.createSocket({ port: 5555, partner: 1 });
    const line = `mkfifo ${fifo}; exec 3<&0; xen-argo cat -u -d 0 --ring-size 1m <&3 | (: <${fifo}; wc -c)`;
    const running = startShell(guest, line);
    running.child.stdin.write('hello');
    const [, from] = await once(socket, 'message');
    await Promise.all(Array.from({ length: 500 }, () => socket.send(Buffer.alloc(1000), from)));
    running.child.stdin.end();
    await until(() => !argo.notify([from])[0].exists);
    await fs.promises.writeFile(fifo, '');
    assert.equal((await running.done).stdout, '500000\n');
  });
});
