// Starting and stopping `xen-argo daemon`.
const assert = require('node:assert/strict');
const fs = require('node:fs');
const net = require('node:net');

const { cli, follow, MAIN } = require('../support/cli');
const { ALLOW_ALL, startDaemon } = require('../support/daemon');
const { once, readAll, until } = require('../support/helpers');
const { world } = require('../support/world');

describe('xen-argo daemon', () => {
  function policyFile(text = ALLOW_ALL) {
    const file = world.file('policy');
    fs.writeFileSync(file, text, { mode: 0o600 });
    return file;
  }

  it('opens its socket to anyone, leaves a live one alone, and removes it at SIGTERM', async () => {
    const place = await world.here();
    const daemon = await startDaemon(place);
    assert.equal(fs.statSync(daemon.socket).mode & 0o777, 0o666);
    const second = await cli(place, [
      'daemon',
      '--policy',
      daemon.policyFile,
      '--socket',
      daemon.socket,
    ]);
    assert.deepEqual([second.code, /another process listens/.test(second.stderr)], [1, true]);
    await daemon.open();
    assert.equal((await daemon.kill('SIGTERM')).code, 0);
    assert.equal(fs.existsSync(daemon.socket), false);
  });

  it('does not start on a bad policy, over a file, or on itself', async () => {
    const place = await world.here();
    const [good, socket] = [policyFile(), world.file('socket')];
    const cases = [
      [[policyFile('alow\n\ndeny'), '--socket', socket], 1, /policy:1: .*\n.*policy:3: /],
      [[good, '--socket', good], 1, /is not a socket/],
      [[good, '--socket', socket, '--backend', 'daemon'], 2, /cannot run on itself/],
    ];
    for (const [words, status, message] of cases) {
      const { code, stderr } = await cli(place, ['daemon', '--policy', ...words]);
      assert.match(stderr, message);
      assert.equal(code, status);
    }
    assert.deepEqual([fs.readFileSync(good, 'utf8'), fs.existsSync(socket)], [ALLOW_ALL, false]);
  });

  /** Passes a socket that listens as systemd does, which needs the child's own pid in LISTEN_PID. */
  async function activated(address) {
    const holder = net.createServer().listen(address);
    await once(holder, 'listening');
    const line = `LISTEN_PID=$$ LISTEN_FDS=1 exec node ${MAIN} daemon --policy ${policyFile()}`;
    const stdio = ['pipe', 'pipe', 'pipe', holder._handle.fd];
    const running = follow((await world.here()).spawn('sh', ['-c', line], { stdio }));
    return { holder, running };
  }

  it('serves a socket that is passed to it, and without --audit writes its trail to stderr', async () => {
    const socket = world.file('socket');
    // Closing a server removes its path, so the socket lives on under another.
    const { holder, running } = await activated(`${socket}.first`);
    fs.renameSync(`${socket}.first`, socket);
    holder.close();
    const answer = await readAll(net.connect(socket).end('CONNECT 0 1\n'));
    assert.match(String(answer), /^ERR ECONNREFUSED/);
    await until(() => /^{.*"verdict":"allow".*"port":1,/m.test(running.stderr));
    running.child.kill('SIGTERM');
    assert.deepEqual([(await running.done).code, fs.existsSync(socket)], [0, true]);
  });

  it('refuses a passed socket on which it could not tell who calls', async () => {
    const { holder, running } = await activated({ host: '127.0.0.1', port: 0 });
    holder.close();
    const { code, stderr } = await running.done;
    assert.deepEqual([code, /not a Unix stream socket/.test(stderr)], [1, true]);
  });
});
