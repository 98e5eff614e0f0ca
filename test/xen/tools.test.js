const assert = require('node:assert/strict');
const http = require('node:http');
const net = require('node:net');

const { cli, startCli } = require('../support/cli');
const { listening, readAll } = require('../support/helpers');
const { world } = require('../support/world');

describe('the command on Xen', () => {
  it('doctor finds a guest in good health', async () => {
    const guest = await world.there();
    const { code, stdout } = await guest.run('xen-argo', ['doctor', '--json']);
    const { backend, domain, wakeUps, wildcard } = JSON.parse(stdout);
    assert.deepEqual(
      [code, backend, domain, wakeUps, wildcard],
      [0, 'xen', guest.id, 'polling', true],
    );
  });

  it('doctor says why a guest polls, and what it promises by asking for the interrupt', async () => {
    const guest = await world.there();
    assert.match(await guest.sh('xen-argo doctor'), /polling.*can be saved/);
    assert.match(await guest.sh('xen-argo doctor --wake-ups interrupt'), /interrupt.*never saved/);
  });

  it('dom0 lists a guest, and reaches it by name through vsock-mux', async () => {
    const [dom0, guest, path] = [await world.here(), await world.there(), world.file('vsock')];
    const [{ stdout }] = await Promise.all([
      cli(dom0, 'domains'),
      startCli(dom0, `proxy -d ${guest.name} vsock-mux:${path}`),
      startCli(guest, 'exec -l -d 0 -p 52 tr a-z A-Z'),
    ]);
    assert.match(stdout, new RegExp(`^0 +Domain-0\n[^]*^${guest.id} +${guest.name}$`, 'm'));
    const answer = await readAll(net.connect(path).end('CONNECT 52\nquiet'));
    assert.match(String(answer), /^OK \d+\nQUIET$/);
  });

  it('an HTTP client in a domU reaches a TCP server in dom0 through two proxies', async () => {
    const [dom0, guest] = [await world.here(), await world.there()];
    const server = http.createServer((request, response) =>
      response.end(`dom0 has ${request.url}`),
    );
    await listening(server, { host: '127.0.0.1', port: 0 });
    world.after(() => server.close());
    await Promise.all([
      startCli(dom0, `proxy -d ${guest.name} argo:8080 tcp:${server.address().port}`),
      startCli(guest, 'proxy -p 8080'),
    ]);
    const { stdout } = await guest.run('wget', ['-qO-', 'http://127.0.0.1:8080/page']);
    assert.equal(stdout, 'dom0 has /page');
    const rings = JSON.parse((await cli(dom0, 'rings --json')).stdout);
    assert.deepEqual(
      rings
        .filter(({ port }) => port === 8080)
        .map(({ port, partner, used }) => [port, partner, used]),
      [[8080, guest.id, 0]],
    );
  });
});
