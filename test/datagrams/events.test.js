const assert = require('node:assert/strict');
const { AsyncLocalStorage } = require('node:async_hooks');
const dgram = require('node:dgram');

const { once, range } = require('../support/helpers');
const { world } = require('../support/world');

/** Each gives a socket, and what sends it a message. `within` runs what makes the socket. */
const NETWORKS = {
  async UDP(within) {
    const [socket, sender] = [within(() => dgram.createSocket('udp4')), dgram.createSocket('udp4')];
    world.after(() => void (socket.close(), sender.close()));
    await once(socket.bind(0, '127.0.0.1'), 'listening');
    return [socket, (data) => sender.send(data, socket.address().port, '127.0.0.1')];
  },
  async Argo(within) {
    const argo = await world.open();
    const create = () => argo.createSocket({ partner: argo.domain });
    const [socket, sender] = [within(create), create()];
    return [socket, (data) => sender.send(data, socket.address())];
  },
};

for (const [name, open] of Object.entries(NETWORKS)) {
  describe(`datagram events, on ${name}`, () => {
    const context = new AsyncLocalStorage();
    const inOwnContext = (create) => context.run('its own', create);
    after(() => context.disable());

    it("run in the socket's async context", async () => {
      const [socket, send] = await open(inOwnContext);
      const seen = new Promise((resolve) =>
        socket.on('message', () => resolve(context.getStore())),
      );
      context.run("a stranger's", send, 'x');
      assert.equal(await seen, 'its own');
    });

    it('let ticks and promises run between them', async () => {
      const [socket, send] = await open(inOwnContext);
      const order = [];
      socket.on('message', (data) => {
        order.push(String(data));
        process.nextTick(() => order.push('tick'));
        queueMicrotask(() => order.push('promise'));
      });
      for (const i of range(3)) send(String(i));
      while (order.length < 9) await new Promise(setImmediate);
      assert.deepEqual(
        order,
        range(3).flatMap((i) => [String(i), 'tick', 'promise']),
      );
    });
  });
}

describe('datagram events that throw', () => {
  /** It travels as text. Message 1 throws, and so does the tick of message 3. */
  async function program(network) {
    const context = new (require('node:async_hooks').AsyncLocalStorage)();
    const argo = network === 'Argo' && (await require('.').open());
    const create = () =>
      argo
        ? argo.createSocket({ partner: argo.domain })
        : require('node:dgram').createSocket('udp4').bind(0, '127.0.0.1');
    const socket = context.run('socket', create);
    const note = (what) => console.log(what, context.getStore());
    process.on('uncaughtException', ({ message }) => note(message));
    const tick = (i) => {
      note(`tick ${i}`);
      if (i === 3) throw new Error('from a tick');
      if (i === 5) process.exit();
    };
    socket.on('message', ([i]) => {
      note(`message ${i}`);
      if (i === 1) throw new Error('from a listener');
      context.run(`own ${i}`, process.nextTick, tick, i);
    });
    await require('node:events').once(socket, 'listening');
    const to = socket.address();
    for (let i = 0; i < 6; i++) socket.send(Buffer.of(i), ...(argo ? [to] : [to.port, to.address]));
  }

  for (const flags of [[], ['--pending-deprecation']]) {
    it(`leave the others as on UDP, with the flags [${flags}]`, async () => {
      const place = await world.here();
      const [control, ours] = await Promise.all(
        ['UDP', 'Argo'].map((name) =>
          place.run('node', [...flags, '-e', `(${program})('${name}')`]),
        ),
      );
      assert.match(control.stdout, /from a listener socket.*from a tick own 3.*tick 5/s);
      assert.deepEqual(ours, control);
    });
  }
});
