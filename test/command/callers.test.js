// Who is calling, and from where: --source-port, --proxy-protocol, and the spellings of a domain.
const assert = require('node:assert/strict');
const dgram = require('node:dgram');
const fs = require('node:fs');
const net = require('node:net');

const { cli, follow, needing, startCli } = require('../support/cli');
const { listening, once, range, readAll, until } = require('../support/helpers');
const { echo } = require('../support/pair');
const { world } = require('../support/world');

describe('xen-argo', () => {
  let bus, dom0, guest, argo, ports;
  beforeEach(async () => {
    bus = await world.bus({ guestNames: false });
    [dom0, guest] = [0, 3].map((id) => world.softwarePlace(bus, id));
    [argo, ports] = [await bus.open(0), []];
    const server = argo.createServer({ allowHalfOpen: true }, (stream) => {
      ports.push(stream.remotePort);
      echo(stream);
    });
    await listening(server, { port: 2222, partner: 3 });
  });

  describe('--source-port', () => {
    const FLAGS = '-p 2222 --source-port 12222';

    it('is where cat, exec and ttcp call from', async () => {
      for (const words of [`cat -d 0 ${FLAGS}`, `exec -d 0 ${FLAGS} true`, `ttcp -t ${FLAGS} 0`])
        assert.equal((await cli(guest, words, { input: 'x' })).code, 0, words);
      assert.deepEqual(ports, [12222, 12222, 12222]);
    });

    it('is where cat, ttcp and proxy send from', async () => {
      argo.createSocket({ port: 9, partner: 3 }).on('message', (_, { port }) => ports.push(port));
      await cli(guest, 'cat -u -d 0 -p 9 --source-port 1', { input: 'x' });
      await cli(guest, 'ttcp -t -u -p 9 --source-port 2 0');
      const proxy = await startCli(guest, 'proxy --source-port 3 udp:0 argo:0:9');
      for (const client of range(2).map(() => dgram.createSocket('udp4')))
        client.send('x', proxy.port, '127.0.0.1', () => client.close());
      await until(() => ports.length === 4);
      assert.deepEqual(ports, [1, 2, 3, 3]);
    });

    it("is taken in turn by a proxy's clients", async () => {
      const { port } = await startCli(guest, 'proxy --source-port 12222 tcp:0 argo:0:2222');
      const answers = range(4).map((i) => readAll(net.connect(port, '127.0.0.1').end(`${i}`)));
      assert.deepEqual((await Promise.all(answers)).map(String), range(4).map(String));
      assert.deepEqual(ports, Array(4).fill(12222));
    });

    it('is refused where nothing calls, and named if it is taken', async () => {
      (await bus.open(3)).createSocket({ port: 7, partner: 0 });
      const expect = async ([words, status, message]) => {
        const { code, stderr } = await cli(guest, `${words} --source-port 7`);
        assert.deepEqual([code, message.test(stderr)], [status, true], stderr);
      };
      await Promise.all(
        [
          ['cat -l', 2, /--source-port.*--listen/],
          ['ttcp -r', 2, /--source-port.*--receive/],
          ['proxy argo:1 tcp:1', 2, /for a target on Argo/],
          ['cat -d 0 -p 2222', 1, /EADDRINUSE 3:7: process \d+ holds/],
        ].map(expect),
      );
    });
  });

  describe('proxy --proxy-protocol', () => {
    needing('/usr/sbin/nginx')('tells nginx which guest is calling', async () => {
      const folder = world.file('nginx');
      fs.mkdirSync(folder);
      const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
      fs.writeFileSync(
        `${folder}/nginx.conf`,
        `daemon off; master_process off; pid pid; events {}
        http {
          access_log off; ${paths.map((name) => `${name}_temp_path tmp;`).join(' ')}
          server {
            listen unix:${folder}/socket proxy_protocol;
            set_real_ip_from unix:; real_ip_header proxy_protocol;
            location / { return 200 "$remote_addr $proxy_protocol_server_addr:$proxy_protocol_server_port"; }
          }
        }`,
      );
      follow(dom0.spawn('/usr/sbin/nginx', ['-p', folder, '-c', 'nginx.conf', '-e', 'stderr']));
      await startCli(dom0, `proxy --proxy-protocol -d 3,300 argo:80 unix:${folder}/socket -w`);
      for (const [id, address] of [
        [3, '1.0.0.3'],
        [300, '1.0.1.44'],
      ]) {
        const stream = (await bus.open(id)).connect({ domain: 0, port: 80 });
        stream.write('GET / HTTP/1.0\r\n\r\n');
        assert.equal(String(await readAll(stream)).split('\r\n\r\n')[1], `${address} 1.0.0.0:80`);
      }
    });

    it('describes TCP and Unix clients too, ahead of their data', async () => {
      const path = world.file('socket');
      const start = (from) => startCli(guest, `proxy --proxy-protocol ${from} argo:0:2222`);
      const [{ port }] = await Promise.all(['tcp:0', `unix:${path}`].map(start));
      const client = net.connect(port, '127.0.0.1');
      await once(client, 'connect');
      const line = `PROXY TCP4 127.0.0.1 127.0.0.1 ${client.localPort} ${port}\r\n`;
      assert.equal(String(await readAll(client.end('data'))), `${line}data`);
      assert.equal(String(await readAll(net.connect(path).end('data'))), 'PROXY UNKNOWN\r\ndata');
    });
  });

  it('reaches dom0 by its usual names from a guest that may read none', async () => {
    const call = (name) => cli(guest, `cat -p 2222 -d ${name}`, { input: name });
    const names = ['dom0', 'Domain-0', 'DOM0.argo', '0.0.0.0'];
    assert.deepEqual(
      (await Promise.all(names.map(call))).map(({ stdout }) => stdout),
      names,
    );
  });

  it('names the process that holds a port through its last connection', async () => {
    const old = await startCli(dom0, 'cat -l -d 3 -p 1');
    (await bus.open(3))
      .connect({ domain: 0, port: 1 })
      .on('error', () => {})
      .write('open');
    await old.ready(/open/);
    const why = new RegExp(`EADDRINUSE 0:1: process ${old.child.pid} holds .* last connection`);
    const listeners = [
      'cat -l -p 1',
      'cat -l -u -p 1',
      'exec -l -k -p 1 true',
      'proxy argo:1 tcp:1',
    ];
    const attempts = listeners.map((words) => cli(dom0, words.replace(' ', ' -d 3 ')));
    for (const { code, stderr } of await Promise.all(attempts))
      assert.deepEqual([code, why.test(stderr)], [1, true], stderr);
  });

  it('takes an id as ssh rewrites it', async () => {
    assert.match((await startCli(dom0, 'cat -l -d 0.0.0.3,0.0.1.44')).stderr, /for domain 3, 300/);
  });

  describe("ttcp with ttcp-argo's flags", () => {
    it('takes them all, and reports what they ask for', async () => {
      const receiver = await startCli(dom0, 'ttcp -r -v -T -B -b 50001 -l 1000 -4 -I eth0 -d 3');
      assert.match((await cli(guest, 'probe -d 0 -p 5001')).stdout, /up to 49984 bytes/);
      const words = 'ttcp -t -s -D -v -b 1024 -A 4096 -O 8 -l 300 -n 11 --pause 20000 0';
      const { code, stderr } = await cli(guest, words);
      assert.match(stderr, /align=4096\/8, port=5001, sockbufsize=1024 {2}tcp/);
      assert.match(stderr, /^ttcp-t: 3300 bytes in \d+\.\d\d CPU seconds = .* KB\/cpu sec$/m);
      assert.ok(Number(/in ([\d.]+) real/.exec(stderr)[1]) >= 0.2, stderr);
      assert.match((await receiver.done).stderr, /^ttcp-r: 4 I\/O calls/m);
      assert.deepEqual([code, receiver.code, receiver.stdout.length], [0, 0, 3300]);
    });

    it('does not take the flag after a bare -d for a domain', async () => {
      const { code, stderr } = await cli(dom0, 'ttcp -r -d -s');
      assert.deepEqual([code, /That is an option/.test(stderr)], [2, true]);
    });
  });
});
