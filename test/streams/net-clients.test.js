// Unmodified clients when all goes well, when refused, when reset, when closing and when idle at exit.
const assert = require('node:assert/strict');

const { CLIENTS } = require('../support/clients');
const { once, sleep, until } = require('../support/helpers');
const { onEachNetwork } = require('../support/networks');
const { world } = require('../support/world');

onEachNetwork('unmodified clients', (on) => {
  /** Counts its connections in `open`, and notes their errors. */
  async function serve(makeServer) {
    const state = { open: new Set(), errors: [] };
    const listener = makeServer(world.after);
    const feed =
      typeof listener === 'function' ? listener : (it) => listener.emit('connection', it);
    const onConnection = (socket) => {
      state.open.add(socket.on('close', () => state.open.delete(socket)));
      feed(socket.on('error', ({ code }) => state.errors.push(code)));
    };
    state.server = await on.serve(onConnection, { allowHalfOpen: listener.allowHalfOpen });
    return state;
  }

  for (const [name, { serve: makeServer, open }] of Object.entries(CLIENTS)) {
    it(`${name} is refused`, async () => {
      const client = open(on);
      await assert.rejects(client.ask(), (error) =>
        /ECONNREFUSED/.test([error, error.cause, error.description?.message].join()),
      );
      await client.close();
    });

    it(`${name} is answered twice on one connection, and closes cleanly`, async () => {
      const { open: sockets, errors } = await serve(makeServer);
      const client = open(on);
      assert.deepEqual([await client.ask(), await client.ask(), sockets.size], ['pong', 'pong', 1]);
      await client.close();
      await until(() => sockets.size === 0);
      assert.deepEqual(errors, []);
    });

    it(`${name} is reset while it waits for an answer`, async () => {
      const { open: sockets } = await serve(makeServer);
      const client = open(on);
      await client.ask();
      const asked = client.ask();
      for (const socket of sockets) socket.resetAndDestroy();
      await assert.rejects(asked);
      await client.close();
    });

    it(`${name} outlives a reset while it is idle`, async () => {
      const { open: sockets } = await serve(makeServer);
      const client = open(on);
      await client.ask();
      await sleep(10);
      for (const socket of sockets) socket.resetAndDestroy();
      await until(() => on.connected[0].destroyed);
      await client.close();
    });
  }

  it('500 requests at once through a default agent all succeed', async () => {
    const http = require('node:http');
    await on.serve(http.createServer((request, response) => response.end(request.url)));
    const agent = on.agent();
    const paths = Array.from({ length: 500 }, (_, i) => `/${i}`);
    const get = async (path) => {
      const [response] = await once(http.get({ path, agent }), 'response');
      return (await response.toArray()).join('');
    };
    assert.deepEqual(await Promise.all(paths.map(get)), paths);
  });

  if (on.name !== 'Argo') return;

  it('let the process end when they are idle, or closed', async () => {
    const ports = {};
    const argo = await world.open();
    for (const [name, { serve: makeServer }] of Object.entries(CLIENTS)) {
      const listener = makeServer(world.after);
      const server = argo.createServer({ allowHalfOpen: listener.allowHalfOpen }, (stream) => {
        stream.on('error', () => {});
        if (typeof listener === 'function') listener(stream);
        else listener.emit('connection', stream);
      });
      server.listen({ port: (ports[name] = world.port()), partner: argo.domain });
    }
    const program = async (ports) => {
      const argo = await require('.').open();
      const { argoNetwork, withTools } = require('./test/support/networks');
      for (const [name, { open }] of Object.entries(require('./test/support/clients').CLIENTS)) {
        const client = open(withTools(argoNetwork(argo, ports[name], {})));
        console.log(await client.ask());
        await (client.idle ?? client.close)();
      }
    };
    const source = `(${program})(${JSON.stringify(ports)})`;
    const { code, stdout, stderr } = await (await world.here()).run('node', ['-e', source]);
    assert.deepEqual([code, stdout, stderr], [0, 'pong\n'.repeat(Object.keys(ports).length), '']);
  });
});
