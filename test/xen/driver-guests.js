// Guests in which an ordinary user has the argo-linux driver, and privcmd is closed.
const { follow } = require('../support/cli');
const { world } = require('../support/world');
const { isTrouble } = require('./kernel-log');

const KINDS = {
  restricted: { type: 'pv', restricted: true },
  // Lockdown ignores the parameter that would open privcmd.
  lockdown: { type: 'pvh', lockdown: true },
};

/** What the example udev rule does, with the group of `world.ordinaryUser`. */
const GRANT = `chgrp ${world.ordinaryUser.gid} /dev/argo_*; chmod 660 /dev/argo_*`;

/** `create` is `world.newDomain`, for one test, or `world.createDomain`. */
async function driverGuest(kind, create = world.newDomain) {
  const guest = await create({ ...KINDS[kind], modules: ['xen-argo'] });
  await guest.sh(GRANT);
  return guest;
}

const shared = {};

/** Booting is slow, so the files of one run share a guest of each kind. Each leaves it as it was. */
const sharedGuest = (kind) => (shared[kind] ??= driverGuest(kind, world.createDomain));

after(() => Promise.all(Object.values(shared).map(async (guest) => (await guest).destroy())));

/** Starts driver-peer. Unless it is the one that connects, this waits until it is ready. */
async function startDriverPeer(place, role, ...args) {
  const peer = follow(place.spawn('driver-peer', [role, ...args].map(String)));
  if (role !== 'connect') await peer.ready(/ready/);
  return peer;
}

/** Resolves to a function that lists what a guest's kernel has warned of since. */
async function watchGuestLog(place) {
  const warnings = async () => (await place.sh("dmesg -r | grep '^<[0-4]>' || true")).split('\n');
  const before = new Set(await warnings());
  return async () => (await warnings()).filter((line) => !before.has(line) && isTrouble(line));
}

module.exports = { driverGuest, GRANT, sharedGuest, startDriverPeer, watchGuestLog };
