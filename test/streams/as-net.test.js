// Events that a program written for `net` relies on.
const assert = require('node:assert/strict');
const fs = require('node:fs');
const path = require('node:path');
const tls = require('node:tls');

const { listening, once, until } = require('../support/helpers');
const secure = require('../support/secure');
const { world } = require('../support/world');

describe('as on net', () => {
  let bus, host, guest;
  beforeEach(async () => {
    bus = await world.bus();
    await bus.createDomain(1, { name: 'web' });
    [host, guest] = [await bus.open(0), await bus.open(1)];
  });

  function eventsOf(emitter) {
    const events = [];
    emitter.on('error', ({ code }) => events.push(code)).on('close', () => events.push('close'));
    return events;
  }

  it('a server whose port is taken emits only `error`, and can listen again', async () => {
    await listening(host.createServer(), { port: 80, partner: 1 });
    for (const partner of [1, 'each', [{ name: 'web' }], [{ pattern: 'w*' }]]) {
      const server = host.createServer().listen({ port: 80, partner });
      const events = eventsOf(server);
      await until(() => events.includes('EADDRINUSE'));
      assert.equal(server.listening, false);
      await listening(server, { port: 81, partner });
      assert.deepEqual(events, ['EADDRINUSE']);
      await once(server.close(), 'close');
    }
  });

  it('a server that fails later emits `error` before `close`', async () => {
    const events = eventsOf(await listening(host.createServer(), { port: 80, partner: 1 }));
    fs.rmSync(path.join(bus.path, 'locks'));
    await until(() => events.length === 2);
    assert.deepEqual(events, ['ESTALE', 'close']);
  });

  for (const method of ['write', 'end']) {
    it(`TLS over a stream that is reset has one error, if its listener calls ${method}()`, async () => {
      const server = host.createServer((stream) => {
        const its = new tls.TLSSocket(stream, { isServer: true, ...secure.server });
        its.on('error', () => {}).on('data', () => stream.resetAndDestroy());
      });
      await listening(server, { port: 443, partner: 1 });
      const socket = guest.connect({ domain: 0, port: 443 });
      const client = tls.connect({ ...secure.client, socket }, () => client.write('hello'));
      const events = eventsOf(client.resume());
      const written = new Promise((done) => client.once('error', () => client[method]('x', done)));
      assert.ok(await written, 'the write must fail');
      await until(() => events.includes('close'));
      assert.deepEqual(events, ['ECONNRESET', 'close']);
    });
  }

  it('a handle emits `restore` after removeAllListeners()', async () => {
    for (const args of [[], ['newListener']]) {
      const argo = await bus.open(1);
      let count = 0;
      argo.removeAllListeners(...args).on('restore', () => count++);
      await bus.restoreDomain(1);
      await until(() => count === 1);
    }
  });
});
