// Domains by name, "each", and the domains command.
const assert = require('node:assert/strict');
const net = require('node:net');

const { cli, follow, MAIN, startCli, startShell } = require('../support/cli');
const { listening, once, outcome, readAll } = require('../support/helpers');
const { world } = require('../support/world');

describe('xen-argo with names', () => {
  let bus, dom0;
  beforeEach(async () => {
    bus = await world.bus({ wildcard: false });
    await bus.createDomain(0, { name: 'Domain-0' });
    dom0 = world.softwarePlace(bus, 0);
  });
  /** Boots a guest whose port 5555 answers with its id. */
  async function boot(id, name) {
    await bus.createDomain(id, { name });
    const argo = await bus.open(id);
    const answer = (stream) =>
      stream
        .on('error', () => {})
        .resume()
        .end(`${id}`);
    await listening(argo.createServer(answer), { port: 5555, partner: 0 });
    return argo;
  }
  const call = (argo) => argo.connect({ domain: 0, port: 1, wait: 10_000, allowHalfOpen: true });

  it('cat, probe and ttcp reach a guest by name', async () => {
    await Promise.all([boot(3, 'web'), boot(4, 'each')]);
    assert.equal((await cli(dom0, ['cat', '-d', ' "WEB" '])).stdout, '3');
    assert.equal((await cli(dom0, 'cat -d each.argo')).stdout, '4');
    assert.match((await cli(dom0, 'probe -d web')).stdout, /^3:5555 takes/);
    assert.match((await cli(dom0, 'ttcp -t -s -n 1 -p 5555 web')).stderr, /-> web\n[^]*8192 bytes/);
    const { code, stderr } = await cli(dom0, 'cat -d db');
    assert.deepEqual([code, /no domain is named "db"/.test(stderr)], [1, true]);
  });

  it('a listener takes a pattern, and a caller a name with spaces but no pattern', async () => {
    const [web] = await Promise.all([boot(3, 'web-1'), boot(4, 'Windows 10')]);
    assert.equal((await cli(dom0, ['cat', '-d', 'Windows 10'])).stdout, '4');
    const { code, stderr } = await cli(dom0, 'cat -d web-*');
    assert.deepEqual([code, /pattern "web-\*" is for a listener/.test(stderr)], [2, true]);
    const listener = await startCli(dom0, 'cat -l -p 1 -d web-*');
    outcome(call(web).end('hello'));
    await listener.ready(/hello/);
  });

  it('-w waits for the guest to boot', async () => {
    const stream = cli(dom0, 'cat -d web -w');
    const datagram = startShell(dom0, 'echo late | xen-argo ttcp -t -u -w -p 9 web');
    await datagram.ready(/buflen/);
    const socket = (await boot(3, 'web')).createSocket({ port: 9, partner: 0 });
    assert.equal(String((await once(socket, 'message'))[0]), 'late\n');
    assert.equal((await stream).stdout, '3');
  });

  it("proxy follows its target's name through a reboot", async () => {
    const [plain, mux] = ['plain', 'mux'].map(world.file);
    await startCli(dom0, `proxy unix:${plain} argo:web:5555`);
    await startCli(dom0, `proxy vsock-mux:${mux} argo:web`);
    for (const id of [3, 7]) {
      await boot(id, 'web');
      assert.equal(String(await readAll(net.connect(plain))), `${id}`);
      assert.match(
        String(await readAll(net.connect(mux).end('CONNECT 5555\n'))),
        RegExp(`\n${id}$`),
      );
      await bus.destroyDomain(id);
    }
  });

  it('a listener for a name lets in that guest and no other', async () => {
    const [web, other] = await Promise.all([boot(3, 'web'), boot(4, 'db')]);
    const server = await startCli(dom0, 'exec -l -k -d web,9 -p 1 echo in');
    assert.match(server.stderr, /for domain web, 9/);
    assert.equal(String(await readAll(call(web))), 'in\n');
    assert.equal(await outcome(other.connect({ domain: 0, port: 1 })), 'ECONNREFUSED');
  });

  it('"each" lets in a guest that boots later, with no wildcard ring', async () => {
    const path = world.file('socket');
    const server = await listening(
      net.createServer((socket) => socket.end('proxied')),
      path,
    );
    world.after(() => server.close());
    const [, datagrams] = await Promise.all([
      startCli(dom0, `proxy argo:Each:1 unix:${path}`),
      startCli(dom0, 'cat -l -u -d each -p 2'),
    ]);
    assert.match(datagrams.stderr, /port 2 for each domain/);
    assert.equal(String(await readAll(call(await boot(3, 'web')))), 'proxied');
    await cli(world.softwarePlace(bus, 3), 'cat -u -d 0 -p 2 -w', { input: 'arrived' });
    await datagrams.ready(/arrived/);
  });

  describe('domains', () => {
    const NAME = 'a\x1b[2J\nb\x9b\u202e';

    it('lists them, with every name as text', async () => {
      await bus.createDomain(3, { name: NAME });
      await bus.createDomain(12);
      assert.equal(
        (await cli(dom0, 'domains')).stdout,
        'ID  NAME\n0   Domain-0\n3   a\\u001b[2J\\u000ab\\u009b\\u202e\n12  -\n',
      );
      const { stdout } = await cli(dom0, 'domains --json');
      assert.match(stdout, /^[ -~\n]+$/);
      assert.deepEqual(JSON.parse(stdout).slice(1), [
        { domain: 3, name: NAME },
        { domain: 12, name: null },
      ]);
    });

    it('--watch tells who comes, is renamed and goes', async () => {
      const [text, json] = [[], ['--json']].map((more) =>
        follow(dom0.spawn('node', [MAIN, 'domains', '--watch', ...more])),
      );
      const seen = (pattern) => Promise.all([text, json].map(({ ready }) => ready(pattern)));
      await seen(/Domain-0/);
      await bus.createDomain(3, { name: 'web--incoming' });
      await seen(/incoming/);
      await bus.createDomain(3, { name: 'w\nb' });
      await seen(/w\\/);
      await bus.destroyDomain(3);
      await seen(/(- 3|gone).*\n/);
      assert.equal(text.stdout, '+ 0 Domain-0\n+ 3 web--incoming\n= 3 w\\u000ab\n- 3 w\\u000ab\n');
      assert.deepEqual(
        json.stdout
          .trim()
          .split('\n')
          .map((line) => JSON.parse(line))
          .slice(2),
        [
          { event: 'renamed', domain: 3, name: 'w\nb' },
          { event: 'gone', domain: 3, name: 'w\nb' },
        ],
      );
    });

    it('rests on watchDomains(), which ends with its handle', async () => {
      const argo = await bus.open(0);
      const lists = argo.watchDomains();
      assert.deepEqual((await lists.next()).value, [{ domain: 0, name: 'Domain-0' }]);
      const next = lists.next();
      await argo.close();
      assert.equal((await next).done, true);
    });
  });
});
