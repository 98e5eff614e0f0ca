// The preload among the variables that people have set.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { follow } = require('../support/cli');
const { isolating, preloaded } = require('../support/isolation');
const { world } = require('../support/world');

const PROGRAMS = require.resolve('../support/programs');
/** Nothing listens there, in a namespace that has no network. */
const PROXY = 'http://127.0.0.1:9';

isolating(describe)('the preload', () => {
  let bus, dom0, server;
  before(async () => {
    bus = await require('xen-argo/testing').createBus();
    dom0 = world.softwarePlace(bus, 0);
    const env = { XEN_ARGO_LISTEN: '8000,8002,8006', XEN_ARGO_PARTNER: 'dom0' };
    const args = preloaded([PROGRAMS, 'serve', 'net', 'fastify', 'grpc']);
    server = follow(world.softwarePlace(bus, 3).spawn('unshare', args, { env, lasting: true }));
    await server.ready(/serving/);
  });
  after(async () => {
    server.child.kill('SIGKILL');
    await server.done;
    await bus.close();
  });
  async function printed(args, env, flags) {
    const { code, stdout, stderr } = await dom0.run('unshare', preloaded(args, flags), { env });
    assert.equal(code, 0, stderr);
    return stdout.trim();
  }

  it('says who holds a port that is taken', async () => {
    const source = `const listen = () => require('net').createServer().listen(80).unref();
      listen().ref().on('listening', function () {
        listen().on('error', ({ code, cause }) => (console.log(code, cause.message), this.close()));
      })`;
    const said = await printed(['-e', source], { XEN_ARGO_LISTEN: '80', XEN_ARGO_PARTNER: '3' });
    assert.match(said, /^EADDRINUSE .*this process \(\d+\) holds this port/);
  });

  describe('with an HTTP proxy set', () => {
    it('takes gRPC over Argo', async () => {
      const call = (host, env) => printed([PROGRAMS, 'call', 'grpc', host], env);
      const answers = await Promise.all([
        call('3.argo', { https_proxy: PROXY }),
        call('1.0.0.3', { grpc_proxy: PROXY, no_grpc_proxy: 'example.org', no_proxy: '*' }),
      ]);
      assert.deepEqual(answers, ['[2,4,6]', '[2,4,6]']);
    });

    it("takes undici's proxy agent over Argo", async () => {
      const source = `const { fetch, EnvHttpProxyAgent } = require('undici');
        fetch('http://3.argo:8002/', { dispatcher: new EnvHttpProxyAgent() })
          .then((response) => response.text()).then(console.log)`;
      assert.equal(await printed(['-e', source], { HTTP_PROXY: PROXY }), '1.0.0.0');
    });

    const isBuiltIn = process.allowedNodeEnvironmentFlags.has('--use-env-proxy');
    (isBuiltIn ? it : it.skip)(
      `takes Node's own proxy support over Argo${isBuiltIn ? '' : ' (SKIPPED: needs Node 24.5)'}`,
      async () => {
        const env = { http_proxy: PROXY, NODE_USE_ENV_PROXY: '1' };
        const source = `fetch('http://3.argo:8002/').then((r) => r.text()).then(console.log)`;
        for (const host of ['3.argo', '1.0.0.3'])
          assert.equal(await printed([PROGRAMS, 'call', 'fastify', host], env), '"1.0.0.0"');
        assert.equal(await printed(['-e', source], env), '1.0.0.0');
      },
    );

    it("keeps the user's exceptions, and changes nothing without a proxy", async () => {
      const show = ['-p', 'process.env.no_proxy'];
      const kept = await printed(show, { http_proxy: PROXY, NO_PROXY: 'example.org' });
      assert.match(kept, /^example\.org,\.argo,/);
      assert.equal(await printed(show, { http_proxy: PROXY, no_proxy: kept }), kept);
      assert.equal(await printed(show, { http_proxy: PROXY, no_proxy: '*' }), '*');
      assert.equal(await printed(show, { no_proxy: 'example.org' }), 'example.org');
    });
  });

  for (const [name, [flags, options]] of Object.entries({
    'NODE_OPTIONS with -r': [[], '--no-warnings -r xen-argo/register'],
    'NODE_OPTIONS with --import': [[], '--import="xen-argo/register"'],
    '-r': [['-r', 'xen-argo/register']],
    '--import': [['--import=xen-argo/register']],
  })) {
    it(`reaches a child in another folder, by ${name}`, async () => {
      const [parent, call] = [world.file('parent.cjs'), [PROGRAMS, ['call', 'net', '3.argo']]];
      const source = `require('child_process').fork(...${JSON.stringify(call)}, { cwd: '/' })`;
      fs.writeFileSync(parent, source);
      assert.equal(await printed([parent], { NODE_OPTIONS: options }, flags), '"echo"');
    });
  }
});
