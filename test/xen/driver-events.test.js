// Runs in dom0: what befalls a program on the driver backend, which the driver tells it nothing of.
const assert = require('node:assert/strict');

const { cli } = require('../support/cli');
const { exists, once, outcome, range, until } = require('../support/helpers');
const { installExamples, installUnit, systemctl, systemdGuest } = require('../support/systemd');
const { get } = require('../support/http');
const { world } = require('../support/world');
const { GRANT, sharedGuest, watchGuestLog } = require('./driver-guests');

const user = world.ordinaryUser;
/** The driver logs this for each ring that Xen has removed with its partner. */
const isRingGone = (line) => /unregister_ring hypercall failed: -2/.test(line);

/** Travels as text. Echoes streams and datagrams, and notes what happens in `kept.events`. */
async function serve({ argo, kept, listening, outcome }, port, partner) {
  const events = (kept.events = []);
  argo.on('restore', () => events.push('restore'));
  kept.server = argo.createServer((stream) => {
    outcome(stream.pipe(stream)).then((how) => events.push(how));
  });
  kept.server.on('partnerGone', (domain) => events.push(`gone ${domain}`));
  await listening(kept.server, { port, partner });
  const socket = argo.createSocket({ port: port + 1000, partner });
  socket.on('message', (data, from) => socket.send(data, from));
}

const eventsOf = (actor, count) =>
  actor.run(async ({ kept, until }, count) => {
    await until(() => kept.events.length >= count);
    return kept.events.splice(0).sort();
  }, count);

describe('on the driver backend', () => {
  let guest, trouble, argo, port;

  before(async () => {
    guest = await sharedGuest('restricted');
    trouble = await watchGuestLog(guest);
  });
  beforeEach(async () => {
    argo = await world.open();
    port = world.port();
  });

  async function echoing(at = port) {
    const stream = argo.connect({ domain: guest.id, port: at });
    stream.write('hello');
    assert.equal(String((await once(stream, 'data'))[0]), 'hello');
    return stream;
  }

  it('silent callers are all accepted, by a user who cannot wake its own domain', async () => {
    const actor = await guest.actor(user);
    await actor.run(serve, port, 0);
    actor.signal('SIGSTOP');
    await until(async () => /^State:\sT/m.test(await guest.sh(`cat /proc/${actor.pid}/status`)));
    const streams = range(20).map(() =>
      argo.connect({ domain: guest.id, port, connectTimeout: 60_000 }),
    );
    await guest.sh('sleep 1');
    actor.signal('SIGCONT');
    await Promise.all(streams.map((stream) => once(stream, 'connect')));
    for (const stream of streams) stream.destroy();
  });

  it("SIGKILL ends its streams and frees its ports, with nobody's help", async () => {
    const actor = await guest.actor(user);
    await actor.run(serve, port, 0);
    const ended = outcome(await echoing());
    await actor.kill();
    assert.equal(await ended, 'clean');
    await until(() =>
      [port, port + 1000].every((at) => !exists(argo, { domain: guest.id, port: at })),
    );
    await (await guest.actor(user)).run(serve, port, 0);
    (await echoing()).destroy();
    assert.deepEqual(await trouble(), []);
  });

  it("a peer's xl destroy resets its idle streams, and spares the others", async () => {
    const [actor, victim] = await Promise.all([
      guest.actor(user),
      world.newDomain({ tiny: true, modules: ['xen-argo'] }),
    ]);
    await actor.run(serve, port, [0, victim.id]);
    victim.spawn('driver-peer', ['connect', guest.id, port, 'echo'].map(String));
    await actor.run(({ kept, until, require }) =>
      until(() => require('node:util').promisify(kept.server.getConnections).call(kept.server)),
    );
    const spared = await echoing();
    await victim.destroy();
    assert.deepEqual(await eventsOf(actor, 2), ['ECONNRESET', `gone ${victim.id}`]);
    spared.write('again');
    assert.equal(String((await once(spared, 'data'))[0]), 'again');
    spared.destroy();
    assert.deepEqual(
      (await trouble()).filter((line) => !isRingGone(line)),
      [],
    );
  });

  it('trap 16: a restore resets its streams, and its servers and sockets go on', async () => {
    const [ordinary, root] = await Promise.all([guest.actor(user), guest.actor()]);
    const ports = [port, world.port()];
    await Promise.all([ordinary.run(serve, ports[0], 0), root.run(serve, ports[1], [0, guest.id])]);
    for (const at of ports) (await echoing(at)).on('error', () => {});
    const events = [
      ['ECONNRESET', 'restore'],
      ['ECONNRESET', `gone ${guest.id}`, 'restore'],
    ];
    await guest.saveAndRestore();

    for (const [i, actor] of [ordinary, root].entries()) {
      assert.deepEqual(await eventsOf(actor, events[i].length), events[i]);
      (await echoing(ports[i])).destroy();
      const socket = argo.createSocket({ partner: guest.id });
      socket.send('anyone?', { domain: guest.id, port: ports[i] + 1000 });
      assert.equal(String((await once(socket, 'message'))[0]), 'anyone?');
    }
    const ownId = ({ argo }) => argo.domain;
    assert.deepEqual([await ordinary.run(ownId), await root.run(ownId)], [0x7ff4, guest.id]);
    const callSelf = async ({ argo, once }, port) => {
      const stream = argo.connect({ domain: argo.domain, port });
      stream.write('myself');
      return String((await once(stream, 'data'))[0]);
    };
    assert.equal(await root.run(callSelf, ports[1]), 'myself');
    const expected = (line) => isRingGone(line) || /Failed to re-register a argo ring/.test(line);
    assert.deepEqual(
      (await trouble()).filter((line) => !expected(line)),
      [],
    );
  });

  it('root sees no restore in a snapshot, and sees one that keeps the id', async () => {
    const [dom0, root] = [await world.here(), await guest.actor()];
    await root.run(serve, port, 0);
    const stream = (await echoing()).on('error', () => {});
    await dom0.sh(`xl save -c ${guest.id} /dev/shm/snapshot; rm /dev/shm/snapshot`);
    await guest.sh('sleep 3');
    stream.write('again');
    assert.equal(String((await once(stream, 'data'))[0]), 'again');
    assert.deepEqual(await eventsOf(root, 0), []);

    await guest.saveAndRestore({ keepId: true });
    assert.deepEqual(await eventsOf(root, 2), ['ECONNRESET', 'restore']);
    (await echoing()).destroy();
  });

  it('with the module gone too, the error has both remedies', async () => {
    await guest.sh('rmmod xen_argo');
    world.after(() => guest.sh(`insmod /modules/xen-argo.ko; ${GRANT}`));
    const { reason, remedy } = JSON.parse((await cli(guest, 'doctor --json')).stdout);
    assert.equal(reason, 'privcmd-restricted');
    assert.match(remedy, /xen_privcmd\.unrestricted=1.*modprobe xen-argo/);
  });
});

describe('the example unit for the driver', () => {
  it('serves HTTP as a dynamic user with no capabilities', async () => {
    const UNIT = 'argo-http-driver.service';
    const guest = await systemdGuest({
      type: 'pv',
      memory: 512,
      restricted: true,
      modules: ['xen-argo'],
    });
    // There is no udev here to apply the rule.
    await guest.sh('echo argo:x:900: >>/etc/group; chgrp 900 /dev/argo_*; chmod 660 /dev/argo_*');
    await installExamples(guest, '/opt/argo-http');
    const override = '[Service]\nExecStart=\nExecStart=/usr/bin/env node http-service.js 0\n';
    await installUnit(guest, UNIT, { override });
    await systemctl(guest, `start ${UNIT}`);

    assert.equal(await get(await world.open(), `http://1.0.0.${guest.id}/`), 'hello, domain 0\n');
    const pid = await systemctl(guest, `show --value -p MainPID ${UNIT}`);
    const status = await guest.sh(`cat /proc/${pid}/status`);
    assert.match(status, /^Uid:\s6\d{4}\s/m);
    assert.match(status, /^CapBnd:\s0+$/m);
  });
});
