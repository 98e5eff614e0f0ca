// xen-argo/register. Every process here is in a network namespace of its own, which has no route.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { follow, MAIN, needing } = require('../support/cli');
const { isolating, preloaded } = require('../support/isolation');
const { programs } = require('../support/programs');
const { world } = require('../support/world');

const PROGRAMS = 'test/support/programs.js';

isolating(describe)('the preload', () => {
  let bus, dom0, guest, server;
  const served = Object.keys(programs).filter((name) => programs[name].serve);

  before(async () => {
    bus = await require('xen-argo/testing').createBus();
    await bus.createDomain(3, { name: 'Web' });
    await bus.createDomain(0);
    await bus.destroyDomain(9);
    [dom0, guest] = [0, 3].map((id) => world.softwarePlace(bus, id));
    const env = {
      XEN_ARGO_LISTEN: served.map((name) => programs[name].port).join(', '),
      XEN_ARGO_PARTNER: 'each',
    };
    const args = preloaded([PROGRAMS, 'serve', ...served]);
    server = follow(guest.spawn('unshare', args, { env, lasting: true }));
    await server.ready(/serving/);
  });

  after(async () => {
    server.child.kill('SIGKILL');
    await server.done;
    await bus.close();
    assert.equal(server.stderr, '');
  });

  /** What a program prints, which must then end by itself. */
  async function answer(args, { flags, ...options } = {}) {
    const { code, stdout, stderr } = await dom0.run('unshare', preloaded(args, flags), options);
    assert.deepEqual([code, stderr], [0, '']);
    return JSON.parse(stdout);
  }

  /** `body` travels as text. It gets `net`, `dns`, and `echo(options)`: 'echo', or an error's code. */
  function source(body) {
    const tools = () => {
      const [net, dns] = [require('node:net'), require('node:dns')];
      const { text } = require('node:stream/consumers');
      const echo = (options) =>
        text(net.connect({ port: 8000, ...options }).end('echo')).catch(({ code }) => code);
      return { net, dns, echo, once: require('node:events').once };
    };
    return `(async () => console.log(JSON.stringify(await (${body})((${tools})()))))()`;
  }
  const run = (body, options) => answer(['-e', source(body)], options);

  const ANSWERS = {
    express: ['web.argo', Array(2).fill(['1.0.0.0', 300_000])],
    fastify: ['1.0.0.3', '1.0.0.0'],
    https: ['web.argo', ['1.0.0.0 1', '1.0.0.0 2']],
    http2: ['3.argo', 300_000],
    ws: ['web.argo', ['echo', 1000]],
    grpc: ['web.argo', [2, 4, 6]],
    mqtt: ['web.argo', 'echo'],
  };
  for (const [name, [host, expected]] of Object.entries(ANSWERS)) {
    it(`carries ${name}, unchanged at both ends`, async () => {
      assert.deepEqual(await answer([PROGRAMS, 'call', name, host]), expected);
    });
  }

  needing('redis-server')('carries ioredis to a real Redis behind the proxy', async () => {
    const socket = world.file('redis');
    const options = ['--port', '0', '--save', '', '--unixsocket', socket];
    await follow(guest.spawn('redis-server', options)).ready(/ready to accept/i);
    const proxy = [MAIN, 'proxy', `argo:0:${programs.ioredis.port}`, `unix:${socket}`];
    await follow(guest.spawn('node', proxy)).ready(/listening/);
    assert.deepEqual(await answer([PROGRAMS, 'call', 'ioredis', 'web.argo']), [300_000, 'OK']);
  });

  it('takes every spelling of a domain, and gives the errors of net', async () => {
    const found = await run(async ({ echo }) => {
      const hosts = ['WEB.Argo.', '3.argo', '1.0.0.3', '::ffff:1.0.0.3', '::ffff:100:3'];
      const wrong = ['nobody.argo', '.argo', '99999.argo', '9.argo', '1.0.0.0', '1.0.0.300'];
      const to = (host) => echo({ host });
      return Promise.all([...hosts, ...wrong].map(to));
    });
    assert.deepEqual(found, [
      ...Array(5).fill('echo'),
      ...Array(3).fill('ENOTFOUND'),
      ...['EHOSTUNREACH', 'ECONNREFUSED', 'ECONNREFUSED'],
    ]);
  });

  it('answers for the resolver, and follows any lookup to a domain', async () => {
    const found = await run(async ({ dns, echo }) => {
      const { promisify } = require('node:util');
      const code = (error) => error.code;
      const alias = (_, { all }, done) =>
        setTimeout(done, 1, null, all ? [{ address: '1.0.0.3', family: 4 }] : '1.0.0.3', 4);
      return [
        await promisify(dns.lookup)('web.argo'),
        await dns.promises.lookup('web.argo', { all: true }),
        await promisify(dns.resolve4)('web.argo'),
        await new dns.promises.Resolver().resolve('3.argo'),
        await dns.promises.resolve4('web.argo', { ttl: true }),
        await (await import('node:dns/promises')).resolveTxt('_grpc_config.web.argo').catch(code),
        await dns.promises.resolve('web.argo', 'AAAA').catch(code),
        await dns.promises.reverse('1.0.0.3'),
        await echo({ host: 'alias.example', lookup: alias }),
        await echo({ host: 'alias.example', lookup: alias, autoSelectFamily: false }),
        await echo({ host: 'web.argo', lookup: () => process.exit(9) }),
      ];
    });
    const address = '1.0.0.3';
    assert.deepEqual(found, [
      ...[{ address, family: 4 }, [{ address, family: 4 }], [address], [address]],
      ...[[{ address, ttl: 0 }], 'ENODATA', 'ENODATA', ['3.argo'], 'echo', 'echo', 'echo'],
    ]);
  });

  it('says why when Argo cannot be had, and tries neither DNS nor IP', async () => {
    const body = ({ net, once }) => {
      const reason = async (it) => (await once(it, 'error'))[0].name;
      const tries = ['web.argo', '1.0.0.3'].map((host) => net.connect(80, host));
      return Promise.all([...tries, net.createServer().listen(80)].map(reason));
    };
    const env = { XEN_ARGO_BACKEND: 'xen', XEN_ARGO_LISTEN: '80', XEN_ARGO_PARTNER: '0' };
    assert.deepEqual(await run(body, { env }), Array(3).fill('ArgoUnavailableError'));
  });

  it('listens for nobody without XEN_ARGO_PARTNER, and names a setting that is wrong', async () => {
    const body = async ({ net, once }) => {
      const server = net.createServer();
      const [missing] = await once(server.listen(80), 'error');
      process.env.XEN_ARGO_LISTEN = '80,http';
      try {
        return server.listen(81);
      } catch (wrong) {
        return [missing.message, wrong.message, server.listening].join();
      }
    };
    const said = await run(body, { env: { XEN_ARGO_LISTEN: '80', XEN_ARGO_PARTNER: ' ' } });
    assert.match(said, /XEN_ARGO_PARTNER must say.*XEN_ARGO_LISTEN.*http.*false$/);
  });

  it('takes a name with spaces in XEN_ARGO_PARTNER for one guest', async () => {
    await bus.createDomain(4, { name: 'Windows 10' });
    const body = async ({ net, once }) => {
      const server = net.createServer();
      await once(server.listen(81).unref(), 'listening');
      return require('xen-argo')
        .listRings()
        .filter(({ port }) => port === 81)
        .map(({ partner }) => partner);
    };
    const env = { XEN_ARGO_LISTEN: '81', XEN_ARGO_PARTNER: 'Windows 10' };
    assert.deepEqual(await run(body, { env }), [4]);
  });

  needing('ip')('leaves other traffic alone, and loads nothing for it', async () => {
    const body = async ({ net, echo, once }) => {
      require('node:child_process').execSync('ip link set lo up');
      const server = net.createServer((socket) => socket.pipe(socket));
      await once(server.listen(8000), 'listening');
      const hosts = ['localhost', '127.0.0.1', undefined, '1.0.128.1'];
      const found = await Promise.all(hosts.map((host) => echo({ host })));
      const loaded = Object.keys(require.cache).map((file) => file.replace(/.*dist/, ''));
      Object.assign(process.env, { XEN_ARGO_LISTEN: '80', XEN_ARGO_PARTNER: '0' });
      const onArgo = net.createServer((socket) => socket.pipe(socket));
      await once(onArgo.listen(80, '127.0.0.1'), 'listening');
      found.push(await echo({ port: 80 }), await echo({ port: 80, host: '0.argo' }));
      [server, onArgo].map((it) => it.close());
      return [found, loaded];
    };
    assert.deepEqual(await run(body), [
      ['echo', 'echo', 'echo', 'ENETUNREACH', 'ECONNREFUSED', 'echo'],
      ['/register/index.js'],
    ]);
  });

  for (const [name, options] of Object.entries({
    '-r': {},
    '--import': { flags: ['--import', 'xen-argo/register'] },
    NODE_OPTIONS: { flags: [], env: { NODE_OPTIONS: '-r xen-argo/register' } },
  })) {
    it(`works by ${name}, in a worker too`, async () => {
      const file = world.file('worker.cjs');
      const body = async ({ echo, once }) => {
        const { isMainThread, parentPort, Worker } = require('node:worker_threads');
        const mine = await echo({ host: 'web.argo' });
        if (isMainThread)
          return [mine, ...(await once(new Worker(__filename, { stdout: true }), 'message'))];
        return parentPort.postMessage(mine);
      };
      fs.writeFileSync(file, source(body));
      assert.deepEqual(await answer([file], options), ['echo', 'echo']);
    });
  }

  it('lets a process end whose socket neither reads nor writes', async () => {
    const body = async ({ net, once }) => {
      const server = net.createServer({ pauseOnConnect: true }).listen(80);
      await once(server, 'listening');
      const socket = net.connect(80, '0.argo').pause();
      await Promise.all([once(socket, 'connect'), once(server, 'connection')]);
      server.close();
      return socket.readyState;
    };
    const env = { XEN_ARGO_LISTEN: '80', XEN_ARGO_PARTNER: '0' };
    assert.equal(await run(body, { env }), 'open');
  });

  it('passes the tests that TCP passes', async () => {
    const mocha = [
      require.resolve('mocha/bin/mocha.js'),
      '--no-config',
      '-t',
      '20000',
      '-R',
      'json',
    ];
    const files = ['socket', 'wrapped', 'events'].map((name) => `test/streams/net-${name}.test.js`);
    const env = { XEN_ARGO_TEST_PRELOADED: '1', XEN_ARGO_PARTNER: '0' };
    const args = preloaded([...mocha, '-r', './test/support/hooks.js', ...files]);
    const { failures, passes } = JSON.parse((await dom0.run('unshare', args, { env })).stdout);
    assert.deepEqual(failures, []);
    assert.ok(passes.length > 40 && passes.every(({ fullTitle }) => /the preload/.test(fullTitle)));
  });
});
