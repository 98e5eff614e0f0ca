// Where a program could tell the preload from TCP.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { isolating, preloaded } = require('../support/isolation');
const { world } = require('../support/world');

isolating(describe)('under the preload', () => {
  /** `body` travels as text. Port 80 of `0.argo` is its own. */
  async function run(body, flags = []) {
    const file = world.file('program.js');
    const tools = `{ ...require('${require.resolve('../support/helpers')}'), SECURE: require('${require.resolve('../support/secure')}') }`;
    fs.writeFileSync(
      file,
      `(${body})(${tools}).then((result) => result && console.log(JSON.stringify(result)))`,
    );
    const env = { XEN_ARGO_DOMAIN: '0', XEN_ARGO_LISTEN: '80', XEN_ARGO_PARTNER: '0' };
    const place = await world.newDomain();
    const { code, stdout, stderr } = await place.run('unshare', preloaded([...flags, file]), {
      env,
    });
    assert.deepEqual([code, stderr], [0, '']);
    return JSON.parse(stdout);
  }

  it('TLS is set up once', async () => {
    const made = await run(async ({ SECURE, listening, once }) => {
      const tls = require('node:tls');
      const server = await listening(
        tls.createServer(SECURE.server, (its) => its.end()),
        80,
      );
      let count = 0;
      const init = (_, type) => (count += type === 'TLSWRAP');
      const hook = require('node:async_hooks').createHook({ init }).enable();
      const secure = tls.connect(80, '0.argo', SECURE.client);
      hook.disable();
      await once(secure.resume(), 'close');
      server.close();
      return count;
    });
    assert.equal(made, 1);
  });

  it('TLS with a signal that is aborted already gives an AbortError', async () => {
    const names = await run(async ({ SECURE, listening, once, sleep }) => {
      (await listening(require('node:tls').createServer(SECURE.server), 80)).unref();
      const options = { host: '1.0.0.0', port: 80, signal: AbortSignal.abort(), ...SECURE.client };
      const errors = [require('node:tls').connect, require('node:https').get].map(async (start) => {
        return (await once(start(options), 'error'))[0].name;
      });
      return sleep(100, await Promise.all(errors));
    });
    assert.deepEqual(names, ['AbortError', 'AbortError']);
  });

  it('each client has a port of its own that fits in a URL, and both ends agree on it', async () => {
    const [local, remote] = await run(async ({ listening, once, range, until }) => {
      const net = require('node:net');
      const remote = [];
      const note = (socket) =>
        remote.push(new URL(`http://${socket.remoteAddress}:${socket.remotePort}`).port);
      const server = await listening(net.createServer(note), 80);
      const clients = range(20).map(() => net.connect(80, '0.argo'));
      const local = await Promise.all(
        clients.map(async (each) => (await once(each, 'connect'), each.localPort)),
      );
      await until(() => remote.length === 20);
      for (const each of [...clients]) each.end();
      server.close();
      return [local, remote.map(Number)];
    });
    assert.deepEqual([new Set(local).size, new Set(remote)], [20, new Set(local)]);
  });

  it("a cluster's worker is heard to listen, and ends when it is disconnected", async () => {
    const result = await run(async ({ once }) => {
      const cluster = require('node:cluster');
      if (cluster.isWorker) return void require('node:net').createServer().listen(80);
      const worker = cluster.fork();
      const [{ port }] = await once(worker, 'listening');
      return [port, ...(await once(worker.disconnect(), 'exit'))];
    });
    assert.deepEqual(result, [80, 0, null]);
  });
});
