// The README's program and the HTTP example with a two-CPU guest, for minutes and through restores. Runs in dom0.
const assert = require('node:assert/strict');

const { range } = require('../support/helpers');
const { world } = require('../support/world');
const { runReadme } = require('./first-programs');

const MINUTES = Number(process.env.XEN_ARGO_TEST_MINUTES ?? 10);
const RESTORES = Number(process.env.XEN_ARGO_TEST_RESTORES ?? 20);

/** Runs in both domains: the example's service, for the other. */
async function serve({ argo, kept, once, require }, peer) {
  kept.restores ??= (argo.on('restore', () => kept.restores.push(argo.domain)), []);
  kept.resets = [];
  await new Promise((resolve) => (kept.server ? kept.server.close(resolve) : resolve()));
  kept.server = require('../../examples/http-service').startService(argo, peer, []);
  kept.server.on('connection', (stream) => {
    // Under emulation a busy caller can take over 5 s for its next request, and HTTP would hang up.
    stream.server.keepAliveTimeout = 0;
    stream.on('error', ({ code }) => kept.resets.push(code));
  });
  await once(kept.server, 'listening');
}

/** Runs in both domains. Each caller has a connection of its own, which it ends cleanly. Resolves to the count of answers. */
async function call({ argo, once, range, require, sleep }, domain, { ms, callers, pauseMs }) {
  const [http, { text }] = [require('node:http'), require('node:stream/consumers')];
  const until = performance.now() + ms;
  let answers = 0;
  const caller = async () => {
    const agent = argo.createAgent({
      keepAlive: true,
      wait: 60_000,
      connectTimeout: 60_000,
      resetOnDestroy: false,
    });
    do {
      const [response] = await once(http.get(`http://${domain}.argo/admin`, { agent }), 'response');
      const body = await text(response);
      if (body !== `hello, domain ${argo.domain}\n`) throw new Error(body);
      answers++;
      if (pauseMs) await sleep(pauseMs);
    } while (performance.now() < until);
    agent.destroy();
  };
  await Promise.all(range(callers).map(caller));
  return answers;
}

describe("the README's program and the HTTP example, with a two-CPU guest", () => {
  it(`run for ${MINUTES} minutes with no restore or reset, and then see ${RESTORES} restores once each`, async function () {
    this.timeout(this.timeout() + (MINUTES + 2 * RESTORES) * 60_000);
    const [dom0, guest] = [await world.here(), await world.newDomain({ memory: 384 })];
    assert.equal(await guest.sh('grep -c ^processor /proc/cpuinfo'), '2');
    const [here, there] = [await dom0.actor(), await guest.actor()];
    await Promise.all([here.run(serve, guest.id), there.run(serve, 0)]);
    const bothWays = (load) =>
      Promise.all([here.run(call, guest.id, load), there.run(call, 0, load)]);
    const noted = ({ kept }) => [kept.restores, kept.resets];

    const ms = MINUTES * 30_000;
    for (const [name, load] of Object.entries({
      trickle: { ms, callers: 1, pauseMs: 20 },
      flood: { ms, callers: 8 },
    })) {
      const [answers] = await Promise.all([bothWays(load), runReadme(dom0, guest)]);
      console.log(`${name}: ${answers.join(' and ')} HTTP answers`);
      for (const actor of [here, there]) assert.deepEqual(await actor.run(noted), [[], []]);
    }

    const ids = [];
    for (const i of range(RESTORES)) {
      await guest.saveAndRestore({ keepId: i % 5 === 2 });
      ids.push(guest.id);
      await here.run(serve, guest.id);
      await there.run(
        ({ kept, until }, count) => until(() => kept.restores.length >= count),
        ids.length,
      );
      await bothWays({ ms: 500, callers: 1 });
    }
    await runReadme(dom0, guest);
    assert.deepEqual((await there.run(noted))[0], ids);
  });
});
