// Runs on Xen too, with two domains.
const assert = require('node:assert/strict');

const { range } = require('../support/helpers');
const { usePair } = require('../support/pair');
const { world } = require('../support/world');

/** Runs in the guest: keeps numbered messages on their way to each port, and checks the echoes. */
function startTraffic({ argo, kept, numbered }, ports) {
  kept.lanes = ports.map((port) => {
    const lane = { sent: 0, received: 0, faults: 0 };
    const socket = argo.createSocket({ partner: 0 });
    const send = () => socket.send(numbered(lane.sent++, 100), { domain: 0, port }).catch(() => {});
    socket.on('message', (data) => {
      if (data.readUInt32LE() !== lane.received++) lane.faults++;
      // The pause lets the servers go to sleep, so that each message needs a wake-up.
      setTimeout(send, 10);
    });
    send();
    send();
    return lane;
  });
}

function awaitProgress({ kept, until }, indexes) {
  const targets = indexes.map((i) => [kept.lanes[i], kept.lanes[i].received + 10]);
  return until(() => targets.every(([lane, target]) => lane.received >= target));
}

describe('four processes in dom0', () => {
  const pair = usePair();

  it('serve a guest while they are stopped and killed in turn, and the survivors miss nothing', async () => {
    await pair.argo.close();
    const here = await world.here();
    const ports = range(4).map(world.port);
    const servers = [];
    for (const port of ports) {
      servers.push(await here.actor());
      const kind = await servers.at(-1).run(
        ({ argo }, port, partner) => {
          const socket = argo.createSocket({ port, partner });
          socket.on('message', (data, from) => socket.send(data, from));
          return argo.state.hypervisor.signal.kind;
        },
        port,
        pair.to.domain,
      );
      assert.notEqual(kind, 'polling');
    }
    await pair.peer.run(startTraffic, ports);

    // The first is the one that bound the interrupt.
    for (const [index, server] of servers.slice(0, 3).entries()) {
      const others = range(4).slice(index + 1);
      for (let round = 0; round < 2; round++) {
        server.signal('SIGSTOP');
        await pair.peer.run(awaitProgress, others);
        server.signal('SIGCONT');
        await pair.peer.run(awaitProgress, [index, ...others]);
      }
      await server.kill();
      await pair.peer.run(awaitProgress, others);
    }
    assert.deepEqual(
      await pair.peer.run(({ kept }) => kept.lanes.map((lane) => lane.faults)),
      [0, 0, 0, 0],
    );
  });
});
