// proxy with udp:, and cat -u --lines.
const assert = require('node:assert/strict');
const dgram = require('node:dgram');

const { listRings } = require('../..');
const { cli, follow, MAIN, needing, startCli } = require('../support/cli');
const { once, pattern, range, sleep, until } = require('../support/helpers');
const { world } = require('../support/world');

describe('xen-argo with datagrams', () => {
  let bus, dom0, guest;
  beforeEach(async () => {
    bus = await world.bus({ wildcard: false });
    await bus.createDomain(3, { name: 'web' });
    [dom0, guest] = [0, 3].map((id) => world.softwarePlace(bus, id));
  });
  async function udp(address = '127.0.0.1') {
    const socket = dgram.createSocket(address.includes(':') ? 'udp6' : 'udp4');
    world.after(() => socket.close());
    await once(socket.bind(0, address), 'listening');
    return Object.assign(socket, { port: socket.address().port, got: collect(socket) });
  }
  function collect(socket) {
    const got = [];
    socket.on('message', (data) => got.push(data.toString('latin1')));
    return got;
  }
  const echoing = (socket) =>
    socket.on('message', (data, { port, address }) => socket.send(data, port, address));

  describe('proxy', () => {
    /** From a UDP port in the guest, over Argo, to this one in dom0. */
    async function tunnel(port) {
      const [far, near] = await Promise.all([
        startCli(dom0, `proxy argo:each:514 udp:${port}`),
        startCli(guest, 'proxy udp:0 argo:0:514'),
      ]);
      return { far, near, send: (client, data) => client.send(data, near.port, '127.0.0.1') };
    }

    it('keeps each datagram whole and in order, from empty to the largest', async () => {
      const [server, client] = [echoing(await udp()), await udp()];
      const { send } = await tunnel(server.port);
      const sent = [1, 0, 1400, 65_507, 2].map((size) => pattern(size, size + 1));
      for (const data of sent) send(client, data);
      await until(() => client.got.length === sent.length);
      assert.ok(sent.every((data, i) => data.toString('latin1') === client.got[i]));
    });

    it('gives each of many clients its own answer, on a bounded number of rings', async () => {
      const { send } = await tunnel(echoing(await udp()).port);
      const clients = await Promise.all(range(50).map(() => udp()));
      for (const [i, client] of clients.entries()) send(client, `${i}`);
      await until(() => clients.every(({ got }) => got.length > 0));
      assert.deepEqual(
        clients.map(({ got }) => got.join()),
        range(50).map(String),
      );
      assert.equal(listRings({ backend: 'software', bus: bus.path, domain: 3 }).length, 16);
    });

    it('carries one datagram from each of many clients to a target that never answers', async () => {
      const server = await udp();
      const { send } = await tunnel(server.port);
      for (const i of range(150)) send(await udp(), `count:${i}|c`);
      await until(() => server.got.length === 150);
      assert.deepEqual(
        server.got,
        range(150).map((i) => `count:${i}|c`),
      );
    });

    it('passes on what it has accepted from Argo before SIGTERM ends it', async () => {
      const server = await udp();
      const proxy = await startCli(dom0, `proxy argo:3:514 udp:${server.port}`);
      const socket = (await bus.open(3)).createSocket({ partner: 0 });
      proxy.child.kill('SIGSTOP');
      await Promise.all(range(100).map((i) => socket.send(`${i}`, { domain: 0, port: 514 })));
      for (const signal of ['SIGTERM', 'SIGCONT']) proxy.child.kill(signal);
      assert.equal((await proxy.done).code, 143);
      await until(() => server.got.length === 100);
    });

    describe('with a target that is full, at SIGTERM', () => {
      let target, proxy;
      beforeEach(async () => {
        target = (await bus.open(0)).createSocket({ port: 514, partner: 3, ringSize: 48 });
        proxy = await startCli(guest, 'proxy udp:0 argo:0:514');
        const client = await udp();
        const send = (text) => client.send(text, proxy.port, '127.0.0.1');
        for (const text of 'abc') send(text);
        await once(target, 'message');
        proxy.child.kill('SIGTERM');
        await until(() => (send('late'), /the proxy is stopping/.test(proxy.stderr)));
      });

      it('sends what waits', async () => {
        const got = collect(target);
        assert.equal((await proxy.done).code, 143);
        await target.end();
        assert.deepEqual(got.slice(0, 2), ['b', 'c']);
      });

      it('ends at once at a second signal', async () => {
        proxy.child.kill('SIGINT');
        assert.equal((await proxy.done).code, 130);
      });
    });

    it('takes no abstract socket for a file', async () => {
      for (const words of ['unix:@service argo:0:1', 'argo:3:1 unix:@service', 'vsock-mux:@x']) {
        const { code, stderr } = await cli(guest, `proxy ${words}`);
        assert.deepEqual([code, /abstract socket/.test(stderr)], [2, true], stderr);
      }
    });

    needing('logger')('carries syslog', async () => {
      const server = await udp();
      const { near } = await tunnel(server.port);
      await guest.sh(`logger -d -n 127.0.0.1 -P ${near.port} --rfc3164 -t app disk full`);
      assert.match(await until(() => server.got[0]), /^<13>.* app: disk full$/);
    });

    it('finds a target that listens on ::1 alone', async function () {
      const server = await udp('::1').catch(() => {
        this.test.title += ' (SKIPPED: needs IPv6 on loopback)';
        this.skip();
      });
      (await tunnel(server.port)).send(await udp(), 'six');
      assert.equal(await until(() => server.got[0]), 'six');
    });

    it('reports what it loses on either side, and goes on', async () => {
      const [client, server] = [await udp(), await udp()];
      const near = await startCli(guest, 'proxy udp:0 argo:0:514');
      client.send('early', near.port, '127.0.0.1');
      await near.ready(/lost a datagram: .*ECONNREFUSED 0:514/);
      const far = await startCli(dom0, `proxy argo:3:514 udp:${server.port}`);
      const socket = (await bus.open(3)).createSocket({ partner: 0 });
      await socket.send(Buffer.alloc(65_508), { domain: 0, port: 514 });
      await far.ready(/lost a datagram for UDP port \d+: .*EMSGSIZE/);
      client.send('late', near.port, '127.0.0.1');
      assert.equal(await until(() => server.got[0]), 'late');
    });

    it('with -w holds datagrams for a guest, and follows its name through a reboot', async () => {
      const [client, proxy] = [await udp(), await startCli(dom0, 'proxy udp:0 argo:db:53 -w')];
      for (const id of [5, 6]) {
        client.send(`for ${id}`, proxy.port, '127.0.0.1');
        await sleep(100);
        await bus.createDomain(id, { name: 'db' });
        const got = collect((await bus.open(id)).createSocket({ port: 53, partner: 0 }));
        assert.equal(await until(() => got[0]), `for ${id}`);
        await bus.destroyDomain(id);
      }
    });

    needing('systemd-socket-activate')('listens on a UDP socket that systemd passes', async () => {
      const spare = dgram.createSocket('udp4');
      await once(spare.bind(0, '127.0.0.1'), 'listening');
      const { port } = spare.address();
      await once(spare.close(), 'close');
      const got = collect((await bus.open(0)).createSocket({ port: 514, partner: 3 }));
      const passed = ['BACKEND', 'BUS', 'DOMAIN'].map((name) => `-EXEN_ARGO_${name}`);
      const proxy = [process.execPath, MAIN, 'proxy', 'udp:0', 'argo:0:514'];
      const words = ['--datagram', '-l', `127.0.0.1:${port}`, ...passed, ...proxy];
      await follow(guest.spawn('systemd-socket-activate', words)).ready(/Listening/);
      (await udp()).send('first', port, '127.0.0.1');
      assert.equal(await until(() => got[0]), 'first');
    });
  });

  describe('cat --lines', () => {
    const receiver = async () =>
      collect((await bus.open(0)).createSocket({ port: 5555, partner: 3 }));

    it('sends each line as one datagram, however the input arrives', async () => {
      const got = await receiver();
      const cat = follow(guest.spawn('node', [MAIN, ...'cat -u --lines -d 0'.split(' ')]));
      const long = 'x'.repeat(5000);
      cat.child.stdin.write('one\ntw');
      await until(() => got.length === 1);
      cat.child.stdin.end(`o\n\n${long}\nlast`);
      assert.equal((await cat.done).code, 0);
      await until(() => got.length === 5);
      assert.deepEqual(got, ['one\n', 'two\n', '\n', `${long}\n`, 'last']);
    });

    it('says so when a line is too long, and still sends all of it', async () => {
      const got = await receiver();
      const input = 'abc\n0123456789\nz\n';
      const { code, stderr } = await cli(guest, 'cat -u --lines --size 4 -d 0', { input });
      assert.deepEqual(
        [code, stderr],
        [1, 'xen-argo: line 2 is cut up: it is over --size, 4 bytes\n'],
      );
      await until(() => got.length === 5);
      assert.deepEqual(got, ['abc\n', '0123', '4567', '89\n', 'z\n']);
    });

    async function heard(flag, messages) {
      const listener = await startCli(dom0, `cat -l -u -d 3,4 ${flag}`);
      for (const [id, text] of messages) {
        const before = listener.stdout;
        await (
          await bus.open(id)
        )
          .createSocket({ partner: 0 })
          .send(text, { domain: 0, port: 5555 });
        await until(() => listener.stdout !== before);
      }
      return listener.stdout;
    }

    it("starts each sender's message on a line of its own", async () => {
      assert.equal(
        await heard('--lines', [
          [3, 'one'],
          [4, 'two\n'],
        ]),
        'one\ntwo\n',
      );
    });

    it('labels every line, so that no sender can pose as another', async () => {
      const text = await heard('--label', [
        [3, 'a\tb\r\n'],
        [4, 'c\n3 web: d\r3 web: \x1b[2K'],
      ]);
      assert.match(text, /^3 web: a\tb\n4 -: c\n4 -: 3 web: d\\u000d3 web: \\u001b\[2K\n$/);
    });
  });
});
