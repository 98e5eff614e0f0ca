// What only a process of its own can show: uncaught exceptions, its end, and its children.
const assert = require('node:assert/strict');

const { world } = require('../support/world');

/** `body` travels as text. It gets a handle, an address, and `serve(handler)`. */
async function run(body, env) {
  const source = `require('xen-argo').open().then(async (argo) => {
    const helpers = require('./test/support/helpers');
    const to = { domain: argo.domain, port: ${world.port()} };
    const serve = (handler) => helpers.listening(argo.createServer(handler), { ...to, partner: to.domain });
    console.log(JSON.stringify(await (${body})({ argo, to, serve, ...helpers })));
  })`;
  const { code, stdout, stderr } = await (await world.here()).run('node', ['-e', source], { env });
  assert.deepEqual([code, stderr], [0, '']);
  return JSON.parse(stdout);
}

describe('an exception in a listener', () => {
  it('of HTTPS is uncaught in its async context, and the next request is served', async () => {
    const result = await run(async ({ argo, to, serve, until }) => {
      const [https, tls] = [require('node:https'), require('node:tls')];
      const SECURE = require('./test/support/secure');
      const context = new (require('node:async_hooks').AsyncLocalStorage)();
      const caught = [];
      process.on('uncaughtException', ({ message }) => caught.push(message));
      const web = https.createServer(SECURE.server, ({ url }, response) => {
        if (url === '/good') return response.end('served');
        throw new Error(url);
      });
      await context.run('listen', () => serve((stream) => web.emit('connection', stream)));
      const ask = (path) => {
        const secure = tls.connect({ ...SECURE.client, socket: argo.connect(to) });
        secure.on('error', () => {}).write(`GET ${path} HTTP/1.1\r\nHost: a\r\n\r\n`);
        return secure;
      };
      ask('/bad');
      await until(() => caught.length);
      const answer = await new Promise((resolve) => ask('/good').on('data', resolve));
      await argo.close();
      return [caught, String(answer).slice(-6)];
    });
    assert.deepEqual(result, [['/bad'], 'served']);
  });

  it('of HTTP/2 is uncaught for each of the requests that one read holds', async () => {
    const result = await run(async ({ argo, to, serve, once, until }) => {
      const http2 = require('node:http2');
      const context = new (require('node:async_hooks').AsyncLocalStorage)();
      const caught = [];
      process.on('uncaughtException', ({ message }) => caught.push(message));
      const web = http2.createServer().on('stream', (stream, headers) => {
        stream.on('error', () => {});
        throw new Error(headers[':path']);
      });
      await context.run('listen', () => serve((stream) => web.emit('connection', stream)));
      const client = http2.connect('http://a', { createConnection: () => argo.connect(to) });
      await once(
        client.on('error', () => {}),
        'remoteSettings',
      );
      for (const path of ['/1', '/2', '/3'])
        client.request({ ':path': path }).on('error', () => {});
      await until(() => caught.length === 3);
      await argo.close();
      return caught;
    });
    assert.deepEqual(result, ['/1', '/2', '/3']);
  });
});

describe('a stream', () => {
  it('that is unreferenced, and reset with data unread, lets the process end at once', async () => {
    const isOpenAtExit = await run(async ({ argo, to, serve, until }) => {
      const server = await serve((stream) => stream.write('unread', () => stream.destroy()));
      const stream = argo.connect(to).on('error', () => {});
      await until(() =>
        argo.stats().connections.some((row) => row.side === 'client' && row.state === 'down'),
      );
      stream.unref();
      server.close();
      await new Promise((resolve) => process.once('beforeExit', resolve));
      return !stream.destroyed;
    });
    assert.equal(isOpenAtExit, true);
  });

  it('that is sent to a child fails that call, and lives', async () => {
    const result = await run(async ({ argo, to, serve, once, thrown }) => {
      const server = await serve((stream) => stream.on('error', () => {}).pipe(stream));
      const stream = argo.connect(to);
      const [[accepted]] = await Promise.all([once(server, 'connection'), once(stream, 'connect')]);
      const stdio = ['ignore', 'ignore', 'ignore', 'ipc'];
      const child = require('node:child_process').spawn('sleep', ['10'], { stdio });
      const codes = [stream, accepted].map((each) => thrown(() => child.send('x', each))?.code);
      const [answer] = await once(stream.end('alive'), 'data');
      child.kill();
      await argo.close();
      return [...codes, String(answer)];
    });
    assert.deepEqual(result, ['ENOTSUP', 'ENOTSUP', 'alive']);
  });

  it('takes the options of setKeepAlive() as an object', async () => {
    const stream = (await world.open()).connect({ domain: 0, port: 1 }).on('error', () => {});
    const delays = [{ enable: false }, { enable: true, initialDelay: 70 }].map(
      (options) => stream.setKeepAlive(options).connection.pings[0],
    );
    assert.deepEqual(delays, [Infinity, 70]);
  });

  it('names the private member that this Node lacks, and the versions that work', async () => {
    const messages = await run(async ({ argo, to, once, thrown }) => {
      delete require('node:net').Socket.prototype._onTimeout;
      const [refusal] = await once(argo.createServer().listen({ ...to, partner: 0 }), 'error');
      return [thrown(() => argo.connect(to)), refusal].map(({ message }) => message);
    });
    for (const message of messages) assert.match(message, /_onTimeout.*work on Node 20\.19 to/);
  });

  it('has its ticks between its events without the addon too', async () => {
    const program = async ({ argo, to, serve, once }) => {
      const large = 'x'.repeat(70_000);
      await serve((stream) => (stream.write(large), stream.write(large), stream.end()));
      const stream = argo.connect(to);
      let size = 0;
      while (size < 2 * large.length) size += (await once(stream, 'data'))[0].length;
      await once(stream, 'end');
      await argo.close();
      return [argo.crossProcess, size];
    };
    const env = { XEN_ARGO_ADDON: 'none', XEN_ARGO_BUS: world.file('bus') };
    assert.deepEqual(await run(program, env), [false, 140_000]);
  });
});
