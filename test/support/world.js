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
  constructor(id, spawn, destroy) {
    Object.assign(this, { id, destroy });
    this.spawn = (command, args = [], options = {}) => {
      const child = spawn(command === 'node' ? process.execPath : command, args, options);
      const closed = once(child, 'close');
      child.result = () => collect(child, closed);
      if (!options.lasting) world.after(() => (child.kill('SIGKILL'), closed));
      return child;
    };
  }

  /** Resolves to `{ code, signal, stdout, stderr }`. */
  run(command, args, { input, ...options } = {}) {
    const child = this.spawn(command, args, options);
    child.stdin.on('error', () => {}).end(input);
    return child.result();
  }

  /** `library` is what it loads in place of the package: INTERNALS, or the folder of a release. */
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

function softwarePlace(host, id) {
  const variables = { XEN_ARGO_BACKEND: 'software', XEN_ARGO_BUS: host.path, XEN_ARGO_DOMAIN: id };
  return new Place(id, localSpawn(variables), () => host.destroyDomain(id));
}

async function createDomain(options) {
  if (!onXen) return softwarePlace(await softwareBus(), ++lastDomain);
  const { Guest } = require('../rig/guest');
  const guest = await Guest.create(process.env.XEN_ARGO_TEST_PEER ?? 'pv', options);
  return new Place(
    guest.id,
    (...args) => guest.spawn(...args),
    () => guest.destroy(),
  );
}

const world = {
  onXen,
  softwarePlace,
  createDomain,
  /** A domain id that does not exist. */
  nobody: 30_000,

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
  async open() {
    if (!onXen) await (await softwareBus()).destroyDomain(world.nobody);
    const argo = await (onXen ? open() : bus.open(0));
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
      ? new Place(isDom0 ? 0 : undefined, localSpawn())
      : softwarePlace(await softwareBus(), 0);
  },

  /** A new domain, destroyed after the test. */
  async newDomain(options) {
    const place = await createDomain(options);
    world.after(() => place.destroy());
    return place;
  },

  /** The other domain. Booting one is slow, so the tests share it. */
  async there() {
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
