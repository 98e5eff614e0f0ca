// A guest with two CPUs that nobody saves. Runs in dom0.
const assert = require('node:assert/strict');

const { once, outcome, sleep, until } = require('../support/helpers');
const { INTERNALS, world } = require('../support/world');

const TRICKLE_MS = 20_000;

/** Runs in the guest. */
async function serve({ argo, kept, listening }, port) {
  kept.restores = 0;
  argo.on('restore', () => kept.restores++);
  const server = argo.createServer((stream) => stream.on('error', () => {}).pipe(stream));
  await listening(server, { port, partner: 0 });
}

/** Sends a byte every 2 ms, so that the guest's CPUs sleep and wake. Resolves to how the stream ended. */
async function trickle(domain, port, meanwhile) {
  const stream = (await world.open()).connect({ domain, port });
  const ended = outcome(stream);
  await once(stream.resume(), 'connect');
  const timer = setInterval(() => stream.write('x'), 2);
  await meanwhile();
  clearInterval(timer);
  stream.end();
  return ended;
}

describe('a guest with two CPUs', () => {
  let guest;
  before(async () => (guest = await world.createDomain({ vcpus: 2, memory: 384 })));
  after(() => guest.destroy());

  it('sees no restore under light traffic', async () => {
    const [actor, port] = [await guest.actor(), world.port()];
    await actor.run(serve, port);
    const ended = await trickle(guest.id, port, () => sleep(TRICKLE_MS));
    assert.deepEqual([ended, await actor.run(({ kept }) => kept.restores)], ['clean', 0]);
  });

  it('believes its rings, and not a CPU that claims to be new', async () => {
    const [actor, port] = [await guest.actor({ library: INTERNALS }), world.port()];
    await actor.run(async (context, internals) => {
      const { addon, hypercalls } = context.require(internals);
      let readings = 0;
      addon().Privcmd = class extends addon().Privcmd {
        call(op, ...args) {
          const result = super.call(op, ...args);
          const isLie = op === hypercalls.HYPERVISOR_vcpu_op && ++readings % 10 === 0;
          if (isLie && context.kept.lies++ >= 0) args[2].fill(0);
          return result;
        }
      };
      await context.reopen();
    }, INTERNALS);
    await actor.run(serve, port);
    await actor.run(({ kept }) => (kept.lies = 0));
    const hasLied = () => actor.run(({ kept }) => kept.lies >= 3);
    const ended = await trickle(guest.id, port, () => until(hasLied));
    assert.deepEqual([ended, await actor.run(({ kept }) => kept.restores)], ['clean', 0]);
  });
});
