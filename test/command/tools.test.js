// doctor, probe, rings, ttcp and proxy, and what all commands share.
const assert = require('node:assert/strict');
const fs = require('node:fs');
const net = require('node:net');

const { table } = require('../../build/internals');
const { cli, startCli } = require('../support/cli');
const {
  fillRing,
  hash,
  listening,
  outcome,
  pattern,
  readAll,
  sleep,
} = require('../support/helpers');
const { echo } = require('../support/pair');
const { world } = require('../support/world');

describe('xen-argo', () => {
  let bus, dom0, guest;
  beforeEach(async () => {
    bus = await world.bus();
    [dom0, guest] = [0, 1].map((id) => world.softwarePlace(bus, id));
  });

  const FAILURES = {
    nonsense: [2, /unknown command/],
    conections: [2, /Did you mean connections/],
    'cat --lisen': [2, /Did you mean --listen/],
    cat: [2, /-d.*-l/],
    'cat -d 1 -d 2': [2, /more than one/],
    'cat -d 10.0.0.1': [2, /domain id/],
    'cat -d 1 -p 1.5': [2, /decimal or hex/],
    'cat -d 1 --type 0': [2, /need -u/],
    'cat -d 1 --ring-size 50': [1, /multiple of 16/],
    'cat -d 1': [1, /ECONNREFUSED 1:5555/],
    'cat -d 1 -u': [1, /ECONNREFUSED 1:5555/],
    'cat -d 1 --backend xen': [1, /./],
    'ttcp -t': [2, /-t HOST or -r/],
    'proxy sctp:1 tcp:1': [2, /tcp:\[HOST:\]PORT/],
    'proxy tcp:1': [2, /forward to/],
    probe: [2, /--domain/],
  };
  for (const [words, [status, message]] of Object.entries(FAILURES)) {
    it(`${words}: fails in one line`, async () => {
      const { code, stdout, stderr } = await cli(dom0, words, { input: 'x' });
      assert.deepEqual([code, stdout], [status, '']);
      assert.match(stderr, /^xen-argo: .+\n$/);
      assert.match(stderr, message);
    });
  }

  describe('doctor', () => {
    it('ends with a message to itself', async () => {
      const { code, stdout } = await cli(dom0, '--as-domain 7 doctor --json');
      const { ok, domain, checks } = JSON.parse(stdout);
      assert.deepEqual([code, ok, domain, checks.at(-1).name], [0, true, 7, 'message']);
      assert.match((await cli(dom0, 'doctor')).stdout, /The software backend works/);
    });

    it('prints the remedy for what fails', async () => {
      const { code, stdout } = await cli(dom0, 'doctor --bus /tmp');
      assert.equal(code, 1);
      assert.match(stdout, /FAIL.*not private[^]*Remedy: .*chmod 700/);
    });
  });

  describe('probe', () => {
    const probe = async (more = '') => {
      const { code, stdout } = await cli(guest, `probe -d 0 -p 9 --json${more}`);
      const { exists, full, space, maxMessageSize } = JSON.parse(stdout);
      return [code, exists, full, space, maxMessageSize];
    };

    it('says whether a ring exists, what fits and whether it is full', async () => {
      assert.deepEqual(await probe(), [1, false, false, 0, 0]);
      const [argo, sender, to] = [await bus.open(0), await bus.open(1), { domain: 0, port: 9 }];
      argo.registerRing({ port: 9, partner: 1, size: 4096 }).on('readable', () => {});
      sender.sendv({ to, data: Buffer.alloc(1000) });
      assert.deepEqual(await probe(), [0, true, false, 3040, 4064]);
      assert.equal((await probe(' --size 3041'))[0], 1);
      fillRing(sender, to, Buffer.alloc(0));
      assert.match(
        (await cli(guest, 'probe -d 0 -p 9')).stdout,
        /up to 4064 bytes from this domain: full/,
      );
    });

    it('waits', async () => {
      assert.equal((await probe(' --wait 0.1'))[0], 1);
      const waiting = probe(' --wait');
      await sleep(400);
      (await bus.open(0)).createSocket({ port: 9, partner: 1 });
      assert.equal((await waiting)[0], 0);
    });
  });

  it("rings lists owner and fill, and --clean reclaims a dead owner's", async () => {
    const path = world.file('bus');
    const place = world.softwarePlace({ path }, 0);
    const owner = await place.actor();
    await owner.run(({ argo, kept }) => {
      kept.ring = argo.registerRing({ port: 9, partner: 'any', size: 1024 });
      argo.sendv({ to: { domain: 0, port: 9 }, data: Buffer.alloc(496) });
    });
    assert.match(
      (await cli(place, 'rings')).stdout,
      new RegExp(`\n9 +any +1024 +512 \\(50%\\) +${owner.pid} +alive\n`),
    );
    assert.equal((await cli(place, 'rings --clean')).stdout, 'Reclaimed: 0.\n');
    await owner.kill();
    assert.equal(JSON.parse((await cli(place, 'rings --json')).stdout)[0].alive, false);
    assert.match((await cli(place, 'rings --clean')).stdout, /dead\nReclaimed: 1/);
    assert.equal((await cli(place, 'rings')).stdout, 'No rings.\n');
  });

  describe('ttcp', () => {
    for (const mode of ['', ' -u']) {
      it(`reports a pattern on both sides (-s${mode})`, async () => {
        const receiver = await startCli(dom0, `ttcp -r -d any -s -f m${mode}`);
        const { code, stderr } = await cli(guest, `ttcp -t -s -l 1000 -n 3000${mode} 1.0.0.0`);
        assert.match(
          stderr,
          /^ttcp-t: 3000000 bytes in \d+\.\d\d real seconds = \d+\.\d\d KB\/sec \+\+\+$/m,
        );
        assert.match(
          (await receiver.done).stderr,
          /^ttcp-r: 3000000 bytes in .* Mbit\/sec \+\+\+$/m,
        );
        assert.deepEqual([code, receiver.code, receiver.stdout], [0, 0, '']);
      });

      it(`carries stdin to stdout (-t${mode})`, async () => {
        const receiver = await startCli(dom0, `ttcp -r -d 1${mode}`);
        await cli(guest, `ttcp -t 0${mode}`, { input: pattern(300_000) });
        assert.equal(
          hash(Buffer.from((await receiver.done).stdout, 'latin1')),
          hash(pattern(300_000)),
        );
      });
    }
  });

  describe('proxy', () => {
    it('carries data and a half-close through every kind of socket', async () => {
      const server = await listening(net.createServer({ allowHalfOpen: true }, echo), {
        host: '127.0.0.1',
        port: 0,
      });
      world.after(() => server.close());
      const socket = world.file('socket');
      await startCli(dom0, `proxy argo:0:2 tcp:${server.address().port}`);
      await startCli(dom0, 'proxy -d 1 argo:1 argo:2');
      const middle = await startCli(guest, `proxy unix:${socket} argo:1.0.0.0:1`);
      const { port } = await startCli(guest, `proxy tcp:0 unix:${socket}`);
      const data = pattern(4 << 20);
      assert.equal(hash(await readAll(net.connect(port, '127.0.0.1').end(data))), hash(data));
      middle.child.kill('SIGTERM');
      await middle.done;
      assert.equal(fs.existsSync(socket), false);
    });

    it('with -p is argo-proxy, on loopback, and drops a client at once if the port is closed', async () => {
      const spare = await listening(net.createServer(), { host: '127.0.0.1', port: 0 });
      const { port } = spare.address();
      spare.close();
      const proxy = await startCli(guest, `proxy -p ${port}`);
      assert.equal(proxy.stderr, `listening on ${port}, pid=${proxy.child.pid}\n`);
      assert.match(
        fs.readFileSync('/proc/net/tcp', 'utf8'),
        new RegExp(`0100007F:${port.toString(16)} 0+:0+ 0A`, 'i'),
      );
      assert.equal(await outcome(net.connect(port, '127.0.0.1')), 'clean');
      await proxy.ready(/ECONNREFUSED/);

      const server = await listening((await bus.open(0)).createServer(), { port, partner: 1 });
      const call = async (serve) => {
        server.once('connection', serve);
        const client = net.connect(port, '127.0.0.1');
        let received = '';
        client.on('data', (data) => (received += data));
        return { ending: await outcome(client), received };
      };
      // Apart, because libuv takes a reset that it finds together with data for a clean end.
      assert.equal((await call((stream) => stream.destroy())).ending, 'ECONNRESET');
      const cutShort = await call((stream) => stream.write('partial', () => stream.destroy()));
      assert.equal(cutShort.received, 'partial');
    });
  });
});

describe("a command's table", () => {
  it('takes a row for each stream of a whole fleet', () => {
    const lines = table([['PID', 'KIND'], ...Array(200_000).fill(['1', 'stream'])]);
    assert.deepEqual([lines.length, lines[0], lines.at(-1)], [200_001, 'PID  KIND', '1    stream']);
  });
});
