// Where the tests run: on a software bus, or inside the rig on real Xen. The same tests do both.
const childProcess = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');

const { open } = require('../..');
const { Actor } = require('./actor');

const ROOT = path.join(__dirname, '..', '..');
const onXen = process.env.XEN_ARGO_RIG === '1';
const isDom0 = fs.existsSync('/guest/vmlinux');

/** A domain that processes can be started in. */
class Place {
  /** `domain` is a Guest of the rig's, or stands in for one. */
  constructor(domain) {
    this.guest = domain;
  }

  get id() {
    return this.guest.id;
  }

  get name() {
    return this.guest.name;
  }

  spawn(command, args = [], options = {}) {
    const child = this.guest.spawn(command === 'node' ? process.execPath : command, args, options);
    const closed = once(child, 'close');
    child.result = () => collect(child, closed);
    if (!options.lasting) world.after(() => (child.kill('SIGKILL'), closed));
    return child;
  }

  /** Its processes go on. `id` is then a new one, unless `keepId` is set. */
  saveAndRestore({ keepId = false } = {}) {
    return this.guest.saveAndRestore({ keepId });
  }

  /** The same, live. */
  migrate() {
    return this.guest.migrate();
  }

  /** Its processes end, and `id` is a new one. */
  reboot() {
    return this.guest.reboot();
  }

  destroy() {
    return this.guest.destroy();
  }

  /** Resolves to `{ code, signal, stdout, stderr }`. */
  run(command, args, { input, ...options } = {}) {
    const child = this.spawn(command, args, options);
    child.stdin.on('error', () => {}).end(input);
    return child.result();
  }

  /** Runs a shell line that must succeed, and resolves to what it prints. */
  async sh(line, options) {
    const { code, signal, stdout, stderr } = await this.run('sh', ['-ec', line], options);
    if (code !== 0) throw new Error(`${line}: ended with ${signal ?? code}: ${stdout}${stderr}`);
    return stdout.trim();
  }

  /** `library` is what it loads in place of the package, which is INTERNALS. */
  async actor({ wrapper = [], library, ...options } = {}) {
    if (library) options.env = { ...options.env, XEN_ARGO_TEST_LIBRARY: library };
    const [command, ...args] = [...wrapper, 'node', 'test/support/actor-main.js'];
    const actor = new Actor(this.spawn(command, args, options));
    [actor.domain, actor.pid] = await actor.run(({ argo }) => [argo?.domain, process.pid]);
    return actor;
  }
}

async function collect(child, closed) {
  const text = async (stream) => Buffer.concat(await stream.toArray()).toString();
  const [stdout, stderr, [code, signal]] = await Promise.all([
    text(child.stdout),
    text(child.stderr),
    closed,
  ]);
  return { code, signal, stdout, stderr };
}

function localSpawn(variables) {
  return (command, args, { env, ...options }) =>
    childProcess.spawn(command, args, {
      cwd: ROOT,
      ...options,
      env: { ...process.env, ...variables, ...env },
    });
}

let bus;
let peer;
let lastDomain = 0;
let lastPort = 10_000;
const cleanUps = [];

async function softwareBus() {
  return (bus ??= await require('xen-argo/testing').createBus());
}

function softwarePlace(host, id, name) {
  const children = new Set();
  const guest = {
    id,
    name,
    spawn(...args) {
      const where = { XEN_ARGO_BUS: host.path, XEN_ARGO_DOMAIN: guest.id };
      const child = localSpawn({ XEN_ARGO_BACKEND: 'software', ...where })(...args);
      children.add(child.once('close', () => children.delete(child)));
      return child;
    },
    async saveAndRestore({ keepId }) {
      const from = guest.id;
      if (!keepId) guest.id = lastDomain = Math.max(lastDomain, from) + 1;
      await host.restoreDomain(from, guest.id);
    },
    migrate: () => guest.saveAndRestore({}),
    async reboot() {
      await Promise.all([...children].map((each) => (each.kill('SIGKILL'), once(each, 'close'))));
      await guest.destroy();
      guest.id = lastDomain = Math.max(lastDomain, guest.id) + 1;
      if (name) await host.createDomain(guest.id, { name });
    },
    destroy: () => host.destroyDomain(guest.id),
  };
  return new Place(guest);
}

/** The options are those of createGuest(). On a bus only `name` counts. */
async function createDomain({ type = process.env.XEN_ARGO_TEST_PEER, ...options } = {}) {
  if (onXen) return new Place(await require('../rig/guest').createGuest({ type, ...options }));
  const place = softwarePlace(await softwareBus(), ++lastDomain, options.name);
  if (place.name) await bus.createDomain(place.id, { name: place.name });
  return place;
}

const world = {
  onXen,
  softwarePlace,
  createDomain,
  /** A domain id that does not exist. */
  nobody: 30_000,
  /** Options for `spawn`, `run` and `actor`. */
  ordinaryUser: { uid: 65534, gid: 65534 },

  port: () => ++lastPort,

  /** A path for a temporary file or folder, which any domain may use. */
  file(name) {
    const file = path.join(os.tmpdir(), `xen-argo-${process.pid}-${world.port()}-${name}`);
    world.after(() => fs.rmSync(file, { recursive: true, force: true }));
    return file;
  },

  /** Where this domain is, for listRings() and the like. */
  async options() {
    return onXen ? {} : { backend: 'software', bus: (await softwareBus()).path, domain: 0 };
  },

  /** Runs after the test, newest first. */
  after: (action) => cleanUps.push(action),

  /** A handle in this domain, closed after the test. */
  async open(optionsOnXen) {
    if (!onXen) await (await softwareBus()).destroyDomain(world.nobody);
    const argo = await (onXen ? open(optionsOnXen) : bus.open(0));
    world.after(() => argo.close());
    return argo;
  },

  /** A bus of the test's own. */
  async bus(options) {
    const own = await require('xen-argo/testing').createBus(options);
    world.after(() => own.close());
    return own;
  },

  async here() {
    return onXen
      ? new Place({ id: isDom0 ? 0 : undefined, spawn: localSpawn(), destroy() {} })
      : softwarePlace(await softwareBus(), 0);
  },

  /** A new domain, destroyed after the test. */
  async newDomain(options) {
    const place = await createDomain(options);
    world.after(() => place.destroy());
    return place;
  },

  /** The other domain. Booting one is slow, so the tests share it. Where none can boot, it is this one. */
  async there() {
    if (process.env.XEN_ARGO_TEST_PEER === 'self') peer ??= { place: await world.here() };
    return (peer ??= { place: await createDomain() }).place;
  },

  /** A process in the other domain, with a fresh handle. */
  async peer() {
    const place = await world.there();
    if (!peer.actor || peer.actor.dead) peer.actor = await place.actor({ lasting: true });
    const { actor } = peer;
    world.after(() => actor.dead || actor.run((context) => context.reopen()));
    return actor;
  },

  async cleanUp() {
    while (cleanUps.length > 0) await cleanUps.pop()();
  },

  async close() {
    await world.cleanUp();
    await peer?.actor?.kill();
    await peer?.place.destroy();
    await bus?.close();
  },
};

/** For an actor whose classes a test patches. */
const INTERNALS = '../../build/internals';

module.exports = { INTERNALS, world };
