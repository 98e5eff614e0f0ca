// The commands' source ports, statuses, UDP, lines and PROXY protocol, between dom0 and a guest.
const assert = require('node:assert/strict');
const dgram = require('node:dgram');
const net = require('node:net');

const { cli, follow, MAIN, startShell } = require('../support/cli');
const { listening, once, readAll, until } = require('../support/helpers');
const { world } = require('../support/world');

/** It waits without polling, which under emulation would take the CPU from the command. */
async function startCli(place, words) {
  const args = Array.isArray(words) ? words : words.split(' ');
  const running = follow(place.spawn('node', [MAIN, ...args]));
  await Promise.race([once(running.child.stderr, 'data'), running.done]);
  running.port = Number((await running.ready(/listening on (?:port )?(\d*)/))[1]);
  return running;
}

describe('the commands, between dom0 and a guest', () => {
  let dom0, guest;
  before(async () => {
    [dom0, guest] = [await world.here(), await world.there()];
  });

  it('a server behind --proxy-protocol learns the guest and its --source-port', async () => {
    const server = net.createServer({ allowHalfOpen: true }, (socket) => socket.pipe(socket));
    await listening(server, { host: '127.0.0.1', port: 0 });
    world.after(() => server.close());
    const target = `tcp:${server.address().port}`;
    await startCli(dom0, `proxy --proxy-protocol argo:${guest.id}:2222 ${target}`);
    const words = 'cat -d dom0 -p 2222 --source-port 12222';
    const { stdout, stderr } = await cli(guest, words, { input: 'data' });
    assert.equal(stdout, `PROXY TCP4 1.0.0.${guest.id} 1.0.0.0 12222 2222\r\ndata`, stderr);
  });

  it('UDP crosses two proxies, and its answer comes back', async () => {
    const server = dgram.createSocket('udp4');
    server.on('message', (data, { port }) => server.send(`got ${data.length}`, port, '127.0.0.1'));
    await once(server.bind(0, '127.0.0.1'), 'listening');
    world.after(() => server.close());
    const [, { port }] = await Promise.all([
      startCli(dom0, `proxy argo:each:8125 udp:${server.address().port}`),
      startCli(guest, 'proxy udp:0 argo:0:8125'),
    ]);
    const client = `const socket = require('dgram').createSocket('udp4');
      socket.on('message', (data) => (console.log(String(data)), socket.close()));
      socket.send(Buffer.alloc(65507), ${port}, '127.0.0.1');`;
    assert.equal((await guest.run('node', ['-e', client])).stdout, 'got 65507\n');
  });

  it("cat labels a guest's lines", async () => {
    const listener = await startCli(dom0, 'cat -l -u -d each -p 514 --label');
    await cli(guest, 'cat -u --lines -d 0 -p 514', { input: 'one\ntwo' });
    await listener.ready(/two\n/);
    const label = `${guest.id} ${guest.name ?? '-'}: `;
    assert.equal(listener.stdout, `${label}one\n${label}two\n`);
  });

  it('exec frees the place of a caller that ended its input and then broke off', async () => {
    const words = 'exec -l -k -d 0 -p 9000 --max-connections 1 --grace 0.5 sh -c'.split(' ');
    await startCli(guest, [...words, 'echo served; exec sleep 30 2>&-']);
    const argo = await world.open();
    const call = () => argo.connect({ domain: guest.id, port: 9000 }).on('error', () => {});
    const first = call().end();
    await once(first, 'data');
    first.destroy();
    await until(() => once(call(), 'data').then(Boolean, () => false));
  });

  it("a caller's status is that of the program under exec, after its output", async () => {
    const words = 'exec -l -k -d 0 -p 9002 sh -c'.split(' ');
    await startCli(guest, [...words, 'read status; wc -c; exit $status']);
    for (const status of [0, 1]) {
      const input = `${status}\n${'x'.repeat(700_000)}`;
      const { code, stdout } = await cli(dom0, `cat -d ${guest.id} -p 9002`, { input });
      assert.deepEqual([code, stdout.trim()], [status, '700000']);
    }
  });

  it('a sender fails if its receiver has a full disk', async () => {
    const receiver = startShell(
      dom0,
      `xen-argo cat -l -d ${guest.id} -p 9003 </dev/null >/dev/full`,
    );
    await receiver.ready(/listening/);
    const { code } = await cli(guest, 'cat -d 0 -p 9003', { input: 'data' });
    assert.deepEqual([code, (await receiver.done).code], [1, 1]);
  });

  it("the proxy logs a guest's break", async () => {
    const path = world.file('socket');
    const [proxy, server] = await Promise.all([
      startCli(dom0, `proxy unix:${path} argo:${guest.id}:9001`),
      startCli(guest, 'cat -l -d 0 -p 9001'),
    ]);
    server.child.stdin.write('part');
    const client = net.connect(path).once('data', () => server.child.kill('SIGTERM'));
    assert.equal(String(await readAll(client)), 'part');
    await proxy.ready(/the target .* broke off after sending 4 bytes/);
  });
});
