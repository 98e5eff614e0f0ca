// Who does the work on Xen. `places` are the client's domain and the server's.
const fs = require('node:fs');

const { follow } = require('../test/support/cli');
const { world } = require('../test/support/world');

const DRIVER = '/modules/xen-argo.ko';
const hasDriver = fs.existsSync(DRIVER);

const inBoth = (actors, ...call) => Promise.all(actors.map((actor) => actor.run(...call)));

/** Their handles are closed, since only one of us and the driver can have the interrupt. */
async function newActors(places) {
  const actors = await Promise.all(places.map((place) => place.actor()));
  await inBoth(actors, ({ argo }) => argo.close());
  return actors;
}

/** `settings` are the client's and the server's options for open(). */
async function withHandles(actors, action, settings = [{}, {}]) {
  const open = async (context, given) => void (context.argo = await context.library.open(given));
  await Promise.all(actors.map((actor, i) => actor.run(open, settings[i])));
  const result = await action();
  await inBoth(actors, ({ argo }) => argo.close());
  return result;
}

async function withDriver(places, action) {
  await Promise.all(places.map((place) => place.sh(`insmod ${DRIVER}`)));
  const result = await action();
  await Promise.all(places.map((place) => place.sh('rmmod xen_argo')));
  return result;
}

async function inC([guest, dom0], { shape, size = 64 }, seconds) {
  const rest = [world.port(), seconds, size];
  const server = follow(
    dom0.spawn('driver-bench', [shape, 'serve', guest.id, ...rest].map(String)),
  );
  await server.ready(/ready/);
  const output = await guest.sh(`driver-bench ${shape} drive 0 ${rest.join(' ')}`);
  return { rate: Number(/rate ([\d.]+)/.exec(output + (await server.done).stdout)[1]) };
}

module.exports = { hasDriver, inBoth, inC, newActors, withDriver, withHandles };
