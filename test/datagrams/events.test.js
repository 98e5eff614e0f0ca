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
