// cat and exec.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { listRings } = require('../..');
const { cli, follow, MAIN, needing, shell, startCli } = require('../support/cli');
const {
  hash,
  listening,
  once,
  outcome,
  pattern,
  readAll,
  sleep,
  until,
} = require('../support/helpers');
const { protocols } = require('../support/protocols');
const { ACK, DATA, RST, WirePeer } = require('../support/wire-peer');
const { world } = require('../support/world');

describe('xen-argo', () => {
  let bus, dom0, guest;
  beforeEach(async () => {
    bus = await world.bus();
    [dom0, guest] = [0, 1].map((id) => world.softwarePlace(bus, id));
  });
  const serve = async (handler) =>
    listening((await bus.open(0)).createServer({ allowHalfOpen: true }, handler), {
      port: 5555,
      partner: 1,
    });

  describe('cat', () => {
    it('moves a file in either direction', async () => {
      const [source, up, down] = ['source', 'up', 'down'].map(world.file);
      fs.writeFileSync(source, pattern(5_000_000));
      for (const [listener, caller] of [
        [`</dev/null >${up}`, `<${source}`],
        [`<${source}`, `</dev/null | cat >${down}`],
      ]) {
        const results = await Promise.all([
          shell(dom0, `xen-argo cat -l -p 0x10 -d 2 -d 1.0.0.1 ${listener}`),
          shell(guest, `xen-argo cat -d 0 -p 16 --wait 20 ${caller}`),
        ]);
        assert.deepEqual(
          results.map(({ code, stderr }) => [code, stderr]),
          [
            [0, 'xen-argo: listening on port 16 for domain 2, 1\n'],
            [0, ''],
          ],
        );
      }
      assert.deepEqual(
        [up, down].map((file) => hash(fs.readFileSync(file))),
        Array(2).fill(hash(pattern(5_000_000))),
      );
    });

    it('says that it takes any domain, or suggests -d where that is forbidden', async () => {
      assert.match((await startCli(dom0, 'cat -l -d any')).stderr, /port 5555 for any domain/);
      const strict = world.softwarePlace(await world.bus({ wildcard: false }), 0);
      for (const words of [
        'cat -l',
        'cat -l -u',
        'exec -l true',
        'ttcp -r',
        'proxy argo:1 tcp:1',
      ]) {
        const { code, stderr } = await cli(strict, words.replace(' ', ' -d any '));
        assert.deepEqual([code, /-d DOMAIN.*mac-permissive/.test(stderr)], [1, true], words);
      }
    });

    it('listens for nobody without -d, and says so even where Argo does not work', async () => {
      const listeners = ['cat -l', 'cat -l -u', 'exec -l true', 'exec -l -k true', 'ttcp -r'];
      listeners.push('ttcp -r -u', 'proxy argo:1 tcp:1', 'proxy argo:1 udp:1');
      const refuses = async (words) => {
        const { code, stderr } = await cli(dom0, `--daemon ${world.file('none')} ${words}`);
        assert.deepEqual([code, /-d each.*-d any/.test(stderr)], [2, true], words);
      };
      await Promise.all(listeners.map(refuses));
    });

    it('opens no debugger on SIGUSR1', async () => {
      const listener = await startCli(dom0, 'cat -l -d 1 --recv-only', {
        env: { NODE_OPTIONS: '--inspect-port=0' },
      });
      listener.child.kill('SIGUSR1');
      await cli(guest, 'cat -d 0');
      const { code, stderr } = await listener.done;
      assert.deepEqual([code, /debugger/i.test(stderr)], [0, false]);
    });

    it('shows the end to its reader while its own input is open', async () => {
      await serve((stream) => stream.end('answer'));
      const { child } = follow(
        guest.spawn('sh', ['-c', `node ${MAIN} cat -d 0 | (cat; echo ' seen' >&2)`]),
      );
      assert.equal(String((await once(child.stderr, 'data'))[0]), ' seen\n');
      child.stdin.end();
    });

    it('fails if the peer is gone before it has taken the input', async () => {
      await serve((stream) => stream.end().once('data', () => stream.destroy()));
      const running = follow(guest.spawn('node', [MAIN, 'cat', '-d', '0']));
      running.child.stdin.write('only the start');
      const { code, stderr } = await running.done;
      assert.deepEqual([code, /^xen-argo: .*ECONNRESET.*\n$/.test(stderr)], [1, true]);
    });

    it('ends quietly on Ctrl-C and on a closed pipe', async () => {
      const listener = await startCli(dom0, 'cat -l -d 1');
      listener.child.kill('SIGINT');
      assert.deepEqual([(await listener.done).code, listener.stderr.split('\n').length], [130, 2]);
      assert.deepEqual(
        fs.readdirSync(bus.path).filter((name) => name.startsWith('ring-')),
        [],
      );

      await serve((stream) => fs.createReadStream('/dev/zero').pipe(stream.on('error', () => {})));
      const { stdout, stderr } = await shell(
        guest,
        '(xen-argo cat -d 0; echo status $? >&2) | head -c 5',
      );
      assert.deepEqual([stdout.length, stderr], [5, 'status 141\n']);
    });

    it('reads no further than its peer does', async () => {
      await serve((stream) => stream.on('error', () => {}));
      const { child } = follow(guest.spawn('node', [MAIN, 'cat', '-d', '0']));
      let taken = 0;
      const feed = (error) =>
        error || child.stdin.write(Buffer.alloc(65536), (failure) => (taken++, feed(failure)));
      feed();
      await until(() => taken >= 10);
      await sleep(500);
      assert.ok(taken < 40, `it took ${taken} pieces`);
    });

    it('with no input, keeps a stream to the driver open until the file has come', async () => {
      const driver = new WirePeer(await bus.open(0), 5555, { domain: 1 });
      const result = cli(guest, 'cat -d 0');
      const { id, from } = await driver.next();
      driver.to = from;
      driver.send(ACK, id);
      await sleep(200);
      driver.send(DATA, id, 'the file');
      driver.send(RST, id);
      assert.deepEqual(
        [await result, driver.readAll()],
        [{ code: 0, signal: null, stdout: 'the file', stderr: '' }, []],
      );
    });

    it('sends and receives datagrams, of any type', async () => {
      const listener = await startCli(dom0, 'cat -l -d 1 -u --type 0');
      listener.child.stdin.end('reply');
      const ring = (await bus.open(0)).registerRing({ port: 9, partner: 1 });
      await cli(guest, 'cat -u -d 0 -p 9 --type 0x20 --size 4', { input: 'abcdef' });
      assert.deepEqual(
        [ring.read(), ring.read()].map(({ data, type }) => `${type} ${data}`),
        ['32 abcd', '32 ef'],
      );
      const { code, stdout } = await cli(guest, 'cat -u -d 0 --type 0 -q 1', { input: 'request' });
      assert.deepEqual([code, stdout, listener.stdout], [0, 'reply', 'request']);
    });

    needing('script')('shows progress on a terminal', async () => {
      await serve((stream) => stream.on('end', () => stream.end()).resume());
      const file = world.file('source');
      fs.writeFileSync(file, Buffer.alloc(3 << 20));
      const { stdout } = await guest.run('script', [
        '-qec',
        `node ${MAIN} cat -d 0 <${file}`,
        '/dev/null',
      ]);
      assert.match(stdout, /sent 3\.0 MiB \(100%\), received 0 B, .*\/s/);
    });

    needing('ssh')("is a ProxyCommand for OpenSSH's ssh", async () => {
      await serve(protocols.ssh2.serve());
      const options = [
        `ProxyCommand=node ${MAIN} cat -d %h -p %p`,
        'StrictHostKeyChecking=no',
        'UserKnownHostsFile=/dev/null',
        'BatchMode=yes',
      ];
      const { code, stdout, stderr } = await guest.run('ssh', [
        '-F',
        '/dev/null',
        ...options.map((option) => `-o${option}`),
        '-p',
        '5555',
        '1.0.0.0',
        'uname',
      ]);
      assert.deepEqual([code, stdout], [0, 'ran uname'], stderr);
    });
  });

  describe('exec', () => {
    it("tells the command its peer's domain, and exits with its status", async () => {
      const script = 'tr a-z A-Z; echo " from $XEN_ARGO_PEER_DOMAIN $0"; exit 7';
      const server = await startCli(dom0, [
        'exec',
        '-ld1',
        '-p',
        1,
        '--',
        'sh',
        '-c',
        script,
        '$HOME;',
      ]);
      const { code, stdout } = await cli(guest, 'cat -d 0 -p 1', { input: 'hello' });
      assert.deepEqual([code, stdout, (await server.done).code], [1, 'HELLO from 1 $HOME;\n', 7]);
    });

    it('calls out, and delivers the output of a command that reads nothing', async () => {
      const received = new Promise((resolve) => serve((stream) => resolve(readAll(stream))));
      assert.equal((await cli(guest, 'exec -d 0 head -c 3000000 /dev/zero')).code, 0);
      assert.equal((await received).length, 3_000_000);
    });

    it('with -k serves one connection after another', async () => {
      await startCli(dom0, 'exec -l -d 1 -k -p 1 cat');
      for (const input of ['one', 'two'])
        assert.equal((await cli(guest, 'cat -d 0 -p 1', { input })).stdout, input);
    });

    it('hangs up on the command if the input is cut short', async () => {
      const server = await startCli(dom0, [
        'exec',
        '-ld1',
        '--',
        'sh',
        '-c',
        'cat; echo complete >&2',
      ]);
      const stream = (await bus.open(1)).connect({ domain: 0, port: 5555 });
      stream.write('part');
      await once(stream, 'data');
      stream.destroy();
      const { code, stderr } = await server.done;
      assert.deepEqual(
        [code, /ECONNRESET/.test(stderr), /complete/.test(stderr)],
        [1, true, false],
      );
    });

    it('resets the peer of a command that is killed, after its output', async () => {
      await bus.createDomain(1, { name: 'web' });
      const script = 'echo "$XEN_ARGO_PEER_NAME"; kill -9 $$';
      const server = await startCli(dom0, ['exec', '-l', '-d', 'each', 'sh', '-c', script]);
      const { code, stdout, stderr } = await cli(guest, 'cat -d 0');
      assert.deepEqual([code, stdout, /ECONNRESET/.test(stderr)], [1, 'web\n', true]);
      assert.deepEqual([(await server.done).code, /SIGKILL/.test(server.stderr)], [137, true]);
    });

    it('names a command that is not there, and resets the peer', async () => {
      const server = await startCli(dom0, 'exec -l -d 1 no-such-command');
      assert.equal(
        await outcome((await bus.open(1)).connect({ domain: 0, port: 5555 })),
        'ECONNRESET',
      );
      assert.match((await server.done).stderr, /cannot run no-such-command: ENOENT\n$/);
      assert.deepEqual(listRings({ backend: 'software', bus: bus.path }), []);
    });
  });
});
