const { world } = require('../support/world');
const { flood, startHog } = require('./raw');

/** Of the bytes in the ring that is killed. */
const NEARLY_ALL = 1_000_000;

/**
 * Kills a ring's owner, lets another process take the guest's free memory, and fills the dead ring.
 * `beforeDeath` runs in the owner.
 */
async function killAndOverwrite(port, { beforeDeath = () => {}, wrapper } = {}) {
  const owner = await (await world.here()).actor({ wrapper });
  await owner.run(({ argo, kept }, port) => {
    kept.ring = argo.registerRing({ port, partner: argo.domain, size: 1 << 20 });
  }, port);
  const hog = await startHog();
  await owner.run(beforeDeath);
  await owner.kill();

  await hog.take();
  const sent = flood(port);
  const changed = await hog.changedBytes();
  await hog.stop();
  return { sent, changed };
}

module.exports = { killAndOverwrite, NEARLY_ALL };
