// examples/file-transfer.js has its test in test/streams, which also runs on Xen.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { cli, follow, shell } = require('../support/cli');
const http = require('../support/http');
const { world } = require('../support/world');
const { linkPackages, runLine } = require('./project');

describe('examples', () => {
  let dom0, guest, other;
  beforeEach(async () => {
    // A bus with no member of its own, which would reclaim for the others.
    const bus = { path: world.file('bus') };
    [dom0, guest, other] = [0, 1, 2].map((id) => world.softwarePlace(bus, id));
  });

  it('exchange.js says that it is on software', async () => {
    const { code, stdout } = await dom0.run('node', ['examples/exchange.js']);
    assert.equal(code, 0);
    assert.match(stdout, /software backend.*\n.*"ping" from domain 1.*\n.*"pong" back/);
  });

  it('http-service.js authorises http-client.js by its domain', async () => {
    dom0.spawn('node', ['examples/http-service.js', '1', '2']);
    const get = async (place) =>
      (await place.run('node', ['examples/http-client.js', '/admin'])).stdout;
    assert.deepEqual(
      [await get(guest), await get(other)],
      ['200 hello, domain 1\n', '403 forbidden\n'],
    );
  });

  it('each-guest-service.js serves a guest by name, before and after its reboot', async () => {
    const bus = await world.bus({ wildcard: false });
    const host = world.softwarePlace(bus, 0);
    const service = follow(host.spawn('node', ['examples/each-guest-service.js']));
    await service.ready(/listening on port 80/);
    for (const id of [3, 4]) {
      await bus.createDomain(id, { name: 'web' });
      assert.equal(
        await http.get(await bus.open(id), 'http://0.argo/'),
        `hello, web (domain ${id})\n`,
      );
      await bus.destroyDomain(id);
      await service.ready(new RegExp(`domain ${id} came\n[^]*domain ${id} went`));
    }
  });

  it('datagram-service.js answers', async () => {
    dom0.spawn('node', ['examples/datagram-service.js', '1']);
    assert.equal(
      (await cli(guest, 'cat -u -q 1 -d 0 -p 7000 -w', { input: 'quiet' })).stdout,
      'QUIET',
    );
  });

  it('fleet/ passes its own tests', () => {
    const folder = world.file('fleet');
    fs.cpSync('examples/fleet', folder, { recursive: true });
    linkPackages(folder);
    assert.match(runLine(folder, 'npm test'), /5 passing/);
  }).timeout('2m');

  it('service.test.js passes', async () => {
    const { code, stdout } = await dom0.run('node', [
      require.resolve('mocha/bin/mocha'),
      '--no-config',
      'examples/service.test.js',
    ]);
    assert.deepEqual([code, /2 passing/.test(stdout)], [0, true]);
  });

  it("argo-http.service's commands start the service, and reclaim its rings after a crash", async () => {
    const unit = fs.readFileSync('examples/argo-http.service', 'utf8');
    const line = (key) => new RegExp(`^${key}=\\+?/usr/bin/env (.*)`, 'm').exec(unit)[1];
    assert.equal((await shell(dom0, line('ExecStartPre'))).code, 0);
    const service = follow(
      dom0.spawn('node', line('ExecStart').split(' ').slice(1), { cwd: 'examples' }),
    );
    assert.equal((await cli(other, 'probe -d 0 -p 80 -w')).code, 0);
    service.child.kill('SIGKILL');
    await service.done;
    assert.match((await shell(dom0, line('ExecStopPost'))).stdout, /Reclaimed: 2/);
  });
});
