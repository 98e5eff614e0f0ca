// Socket activation and readiness, with systemd's own tools. test/xen has the units under systemd.
const assert = require('node:assert/strict');
const fs = require('node:fs');
const net = require('node:net');

const { cli, follow, MAIN, needing, startCli } = require('../support/cli');
const { listening, once, readAll, until } = require('../support/helpers');
const { world } = require('../support/world');

describe('xen-argo under systemd', () => {
  let bus, guest;
  beforeEach(async () => {
    bus = await world.bus();
    guest = world.softwarePlace(bus, 1);
    // A proxy that is stopped resets the streams whose end it has yet to pass on.
    const answer = (stream) => stream.on('error', () => {}).end('from dom0');
    const server = (await bus.open(0)).createServer(answer);
    await listening(server, { port: 80, partner: 1 });
  });

  /** The command starts when the first client comes. */
  async function activate(options, words) {
    const variables = ['BACKEND', 'BUS', 'DOMAIN', 'ADDON'].map((name) => `-EXEN_ARGO_${name}`);
    if (process.env.ASAN_OPTIONS) variables.push('-ELD_PRELOAD', '-EASAN_OPTIONS');
    const args = [...options, ...variables, process.execPath, MAIN, ...words.split(' ')];
    const running = follow(guest.spawn('systemd-socket-activate', args));
    await running.ready(new RegExp(`as ${2 + options.filter((o) => o.startsWith('-l')).length}`));
    return running;
  }
  const ask = async (path, request = '') => {
    const client = net.connect(path);
    client.write(request);
    return String(await readAll(client));
  };
  const withActivator = needing('systemd-socket-activate');

  withActivator('proxy TO serves every passed socket, and leaves their files', async () => {
    const paths = ['a', 'b'].map(world.file);
    const proxy = await activate(
      paths.map((path) => `-l${path}`),
      'proxy argo:0:80',
    );
    for (const path of paths) assert.equal(await ask(path), 'from dom0');
    proxy.child.kill('SIGTERM');
    await proxy.done;
    assert.deepEqual(paths.map(fs.existsSync), [true, true]);
  });

  withActivator('proxy picks a socket by its name, also for vsock-mux', async () => {
    const [other, path] = ['a', 'b'].map(world.file);
    const options = [`-l${other}`, `-l${path}`, '--fdname=other:mux'];
    const proxy = await activate(options, 'proxy -d 0 vsock-mux:systemd:mux');
    assert.match(await ask(path, 'CONNECT 80\n'), /^OK \d+\nfrom dom0$/);
    assert.deepEqual(proxy.stderr.match(/descriptor .*\)/g), ['descriptor 4 (mux)']);
  });

  withActivator(
    'proxy takes passed sockets in place of the address that it was given',
    async () => {
      const path = world.file('socket');
      await activate([`-l${path}`], `proxy unix:${path} argo:0:80`);
      assert.equal(await ask(path), 'from dom0');
    },
  );

  withActivator('proxy says what is wrong with the sockets that it got', async () => {
    for (const [options, from, message] of [
      [['--fdname=web'], 'systemd:ssh', /no socket named ssh, only: web/],
      [['--accept'], 'systemd', /needs ListenStream= and Accept=no/],
    ]) {
      const path = world.file('socket');
      const proxy = await activate([`-l${path}`, ...options], `proxy ${from} argo:0:80`);
      const client = net.connect(path).on('error', () => {});
      await proxy.ready(message);
      client.destroy();
    }
  });

  it("proxy takes no sockets that were another process's", async () => {
    const env = { LISTEN_PID: '1', LISTEN_FDS: '1' };
    const { code, stderr } = await cli(guest, 'proxy systemd argo:80', { env });
    assert.deepEqual([code, /passed no socket/.test(stderr)], [2, true]);
  });

  for (const [words, abstract] of [
    ['proxy argo:0:1 tcp:1', false],
    ['exec -l -k -d 0 -p 1 true', true],
    ['cat -l -u -d 0 -p 1', false],
    ['ttcp -r -d 0 -p 1', true],
  ]) {
    needing('socat')(`${words}: says when it is ready`, async () => {
      const name = world.file('notify');
      const address = `${abstract ? 'ABSTRACT' : 'UNIX'}-RECV:${name}`;
      const manager = follow(guest.spawn('socat', ['-u', address, '-']));
      await until(() => fs.readFileSync('/proc/net/unix', 'utf8').includes(name));
      const [argo, env] = [await bus.open(0), { NOTIFY_SOCKET: abstract ? `@${name}` : name }];
      guest.spawn('node', [MAIN, ...words.split(' ')], { env });
      const [message] = await once(manager.child.stdout, 'data');
      assert.deepEqual(
        [String(message), argo.notify([{ domain: 1, port: 1 }])[0].exists],
        ['READY=1\n', true],
      );
    });
  }

  it("exec goes on if systemd cannot be told, and keeps systemd's variables to itself", async () => {
    const env = { NOTIFY_SOCKET: world.file('absent'), LISTEN_FDS: '1', LISTEN_PID: '1' };
    const server = await startCli(guest, 'exec -l -k -d 0 -p 1 env', { env });
    await server.ready(/cannot tell NOTIFY_SOCKET .* ENOENT/);
    const seen = String(await readAll((await bus.open(0)).connect({ domain: 1, port: 1 })));
    assert.match(seen, /XEN_ARGO_PEER_DOMAIN=0/);
    assert.doesNotMatch(seen, /^(NOTIFY_SOCKET|LISTEN_\w+)=/m);
  });
});
