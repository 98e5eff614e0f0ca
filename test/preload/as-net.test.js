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

  it('wrong options of a look-up throw what they do for any other name', async () => {
    const [ours, theirs] = await run(async ({ thrown }) => {
      const [net, dns] = [require('node:net'), require('node:dns')];
      const connect = (options) => net.connect({ port: 80, ...options }).destroy();
      const wrong = [{ hints: 1 << 20 }, { family: 7 }, { lookup: 5 }, { autoSelectFamily: 3 }];
      return ['0.argo', 'localhost'].map((host) =>
        [
          ...wrong.map((options) => () => connect({ host, ...options })),
          () => dns.lookup(host, { hints: 1 << 20 }, () => {}),
          () => dns.promises.lookup(host, { all: 1 }),
        ].map((call) => thrown(call)?.code),
      );
    });
    assert.deepEqual(ours, theirs);
    assert.equal(ours[0], 'ERR_INVALID_ARG_VALUE');
  });

  describe('a name that stands for a domain', () => {
    it('opens no connection for TLS whose signal is aborted already', async () => {
      const accepted = await run(async ({ SECURE, listening, once }) => {
        const [net, tls] = [require('node:net'), require('node:tls')];
        let count = 0;
        const server = await listening(
          net.createServer((its) => (count++, its.end())),
          80,
        );
        const lookup = (_, options, done) => require('node:dns').lookup('0.argo', options, done);
        const to = { host: 'alias', port: 80, lookup };
        await once(tls.connect({ ...to, ...SECURE.client, signal: AbortSignal.abort() }), 'error');
        await once(net.connect(to).resume(), 'close');
        server.close();
        return count;
      });
      assert.equal(accepted, 1);
    });

    it('fills each buffer of an `onread` pool, and asks for no spare one', async () => {
      const results = await run(async ({ SECURE, listening, once }) => {
        const lookup = (_, options, done) => require('node:dns').lookup('0.argo', options, done);
        const results = [];
        for (const api of [require('node:net'), require('node:tls')]) {
          const answer = (its) => its.end('x'.repeat(20));
          const server = await listening(api.createServer(SECURE.server, answer), 80);
          const reads = [];
          let size = 4;
          const onread = { buffer: () => Buffer.alloc(++size), callback: (n) => reads.push(n) };
          const to = { host: 'alias', port: 80, lookup };
          await once(api.connect({ ...to, ...SECURE.client, onread }), 'close');
          await once(server.close(), 'close');
          results.push(reads);
        }
        return results;
      });
      assert.deepEqual(results, Array(2).fill([5, 6, 7, 2]));
    });

    it('logs each TLS key once under --tls-keylog', async () => {
      const file = world.file('keys');
      const body = async ({ SECURE, listening, once }) => {
        const tls = require('node:tls');
        const server = await listening(
          tls.createServer(SECURE.server, (its) => its.end()),
          80,
        );
        const lookup = (_, options, done) => require('node:dns').lookup('0.argo', options, done);
        const client = tls.connect({ host: 'alias', port: 80, lookup, ...SECURE.client });
        await once(client.resume(), 'close');
        return !!server.close();
      };
      await run(body, ['--no-warnings', `--tls-keylog=${file}`]);
      const lines = fs.readFileSync(file, 'utf8').trim().split('\n');
      // Once by each end.
      assert.equal(lines.length, 2 * new Set(lines).size);
    });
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
