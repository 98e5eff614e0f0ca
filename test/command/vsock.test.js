// vsock-mux. recipes.test.js runs OpenSSH through it.
const assert = require('node:assert/strict');
const net = require('node:net');

const { cli, needing, startCli } = require('../support/cli');
const { hash, listening, once, pattern, readAll, sleep } = require('../support/helpers');
const { echo } = require('../support/pair');
const { world } = require('../support/world');

describe('xen-argo proxy with vsock-mux', () => {
  let dom0, guest, path;
  beforeEach(async () => {
    const bus = await world.bus();
    [dom0, guest, path] = [world.softwarePlace(bus, 0), await bus.open(3), world.file('vsock')];
  });
  const serve = (port, handle) =>
    listening(guest.createServer({ allowHalfOpen: true }, handle), { port, partner: 0 });
  const ask = (request) => readAll(net.connect(path).end(request)).then(String, () => '');

  needing('socat')('joins socat to a guest, in both directions', async () => {
    const proxy = await startCli(dom0, `proxy -d 3 -p 52 vsock-mux:${path}`);
    await proxy.ready(/port 52/);
    const accepted = once(await serve(1234, echo), 'connection');
    const { stdout } = await dom0.run('socat', ['-t', '20', '-', `UNIX-CONNECT:${path}`], {
      input: 'CONNECT 1234\nat once',
    });
    assert.equal(stdout, `OK ${(await accepted)[0].remotePort}\nat once`);

    const host = dom0.spawn('socat', [
      '-d',
      '-d',
      '-t',
      '20',
      `UNIX-LISTEN:${path}_52`,
      'EXEC:cat',
    ]);
    for await (const text of host.stderr.iterator({ destroyOnReturn: false }))
      if (/listening/.test(text)) break;
    const data = pattern(1 << 20);
    const stream = guest.connect({ domain: 0, port: 52, allowHalfOpen: true });
    assert.equal(hash(await readAll(stream.end(data))), hash(data));
  });

  it('reads a request in any case and in pieces, and refuses with a bare close', async () => {
    await startCli(dom0, `proxy vsock-mux:${path} argo:3`);
    await serve(7, echo);
    const client = net.connect(path);
    for (const piece of ['con', 'nect 7\r', '\nhi']) await sleep(10, client.write(piece));
    assert.match(String(await readAll(client.end())), /^OK \d+\nhi$/);
    assert.match(await ask(`CONNECT ${'7'.padStart(23, '0')}\n`), /^OK/);
    const refused = ['CONNECT 8\n', 'CONNECT 4294967303\n', 'CONNECT 7', 'GET / HTTP/1.0\n', '\n'];
    for (const request of [...refused, '', `CONNECT ${'7'.padStart(24, '0')}\n`])
      assert.equal(await ask(request), '', request);
  });

  it('sends nothing of the guest until the client has read the answer', async () => {
    await startCli(dom0, `proxy vsock-mux:${path} argo:3`);
    const accepted = once(await serve(22, (stream) => stream.end('banner')), 'connection');
    const reads = [];
    const onread = {
      buffer: Buffer.alloc(99),
      callback: (n, data) => reads.push(`${data.subarray(0, n)}`),
    };
    const client = net.connect({ path, onread }).pause();
    client.write('CONNECT 22\n');
    await accepted;
    await sleep(50);
    await once(client.resume(), 'end');
    assert.match(reads.join('|'), /^OK \d+\n\|banner$/);
  });

  it('opens only the port in its target, if that has one', async () => {
    await startCli(dom0, `proxy vsock-mux:${path} argo:3:7`);
    await Promise.all([7, 8].map((port) => serve(port, echo)));
    assert.match(await ask('CONNECT 7\n'), /^OK/);
    assert.equal(await ask('CONNECT 8\n'), '');
  });

  it('as a target is PATH_PORT', async () => {
    const server = await listening(
      net.createServer((socket) => socket.end('host')),
      `${path}_52`,
    );
    world.after(() => server.close());
    await startCli(dom0, `proxy argo:3:52 vsock-mux:${path}`);
    assert.equal(String(await readAll(guest.connect({ domain: 0, port: 52 }))), 'host');
  });

  it('has no default guest', async () => {
    const { code, stderr } = await cli(dom0, `proxy vsock-mux:${path}`);
    assert.deepEqual([code, /name it with -d/.test(stderr)], [2, true]);
  });
});
