// Seeded: ports open and close and guests reboot, so that rings are taken back and handed out under traffic.
const assert = require('node:assert/strict');

const { startDaemon } = require('../support/daemon');
const { hash, listening, numbered, once, pattern, range } = require('../support/helpers');
const { readAll, seeded, until } = require('../support/helpers');
const { world } = require('../support/world');

const SEEDS = Number(process.env.XEN_ARGO_TEST_SEEDS ?? 2);
const [STEADY, REBOOTING] = [
  [1, 2, 3, 4],
  [5, 6],
];
const HALF_OPEN = { allowHalfOpen: true };
const echo = (stream) => stream.on('error', () => {}).pipe(stream);

describe('a fleet whose rings come and go', () => {
  for (const seed of range(SEEDS)) {
    it(`loses, reorders and refuses nothing of the guests that stay (seed ${seed})`, async () => {
      const random = seeded(seed);
      const bus = await world.bus({ wildcard: false });
      for (const id of [...STEADY, ...REBOOTING]) await bus.createDomain(id, { name: `web-${id}` });
      const argo = await (await startDaemon(world.softwarePlace(bus, 0))).open();
      await listening(argo.createServer(HALF_OPEN, echo), { port: 80, partner: 'each' });
      const socket = argo.createSocket({ port: 7, partner: 'each' });
      const [heard, sent] = [0, 1].map(() => Object.fromEntries(STEADY.map((id) => [id, []])));
      socket.on('message', (data, from) => heard[from.domain].push(data.readUInt32LE()));
      await until(() => STEADY.every((id) => socket.partners.includes(id)));
      let isOver = false;

      async function talk(from, to) {
        while (!isOver) {
          const stream = from.connect({ ...HALF_OPEN, ...to });
          const [answer, parts] = [readAll(stream), []];
          for (let left = random(30); left > 0; left--) {
            parts.push(pattern(1 + random(90_000), left));
            await new Promise((resolve) => stream.write(parts.at(-1), resolve));
          }
          stream.end();
          assert.equal(hash(await answer), hash(Buffer.concat(parts)));
        }
      }

      async function send(guest) {
        const [sender, numbers] = [guest.createSocket({ partner: [] }), sent[guest.domain]];
        const next = () => numbered(numbers.push(numbers.length) - 1, 4 + random(4) * 20_000);
        while (!isOver) {
          const burst = range(1 + random(8)).map(() => sender.send(next(), { domain: 0, port: 7 }));
          await Promise.all(burst);
        }
      }

      async function churn() {
        for (let round = 0; round < 3; round++) {
          const servers = [];
          for (const port of range(15 + random(20)))
            servers.push(
              await listening(argo.createServer(), { port: 100 + port, partner: 'each' }),
            );
          const id = REBOOTING[random(2)];
          await bus.destroyDomain(id);
          await bus.createDomain(id, { name: `web-${id}` });
          await Promise.all(servers.map((server) => once(server.close(), 'close')));
          await new Promise((resolve) => setTimeout(resolve, random(700)));
        }
        isOver = true;
      }

      const traffic = STEADY.map(async (id) => {
        const guest = await bus.open(id);
        await listening(guest.createServer(HALF_OPEN, echo), { port: 22, partner: 0 });
        const calls = [talk(guest, { domain: 0, port: 80 }), talk(argo, { domain: id, port: 22 })];
        await Promise.all([...calls, send(guest)]);
      });
      await Promise.all([...traffic, churn()]).finally(() => (isOver = true));
      await socket.end();
      assert.deepEqual(heard, sent);
    });
  }
});
