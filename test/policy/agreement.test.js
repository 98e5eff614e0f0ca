// The daemon and `explain`, each in a mount namespace whose accounts are the test's.
const assert = require('node:assert/strict');

const { MAIN } = require('../support/cli');
const { startDaemon } = require('../support/daemon');
const { range, seeded } = require('../support/helpers');
const { machine, needingMounts } = require('../support/policy');
const { world } = require('../support/world');

const ETC = {
  passwd: 'root:x:0:0::/:\nann:x:1000:1000::/:\nalias:x:1000:1000::/:\nAnn:x:1001:1001::/:\n',
  group: 'root:x:0:\nann:x:1000:\nfirst:x:50:ann\nsecond:x:50:\nother:x:51:\n',
  subuid: 'ann:100000:65536\n',
  'nsswitch.conf': 'passwd: files\ngroup: files\n',
};
const UUID = '6f9619ff-8b86-d011-b42d-00c04fc964ff';
const GUESTS = [
  { domain: 1, name: 'web', uuid: UUID },
  { domain: 2, name: 'ｗｅｂ', uuid: UUID.replace('6', '7') },
  { domain: 3, name: UUID, uuid: UUID.replace('6', '8') },
  { domain: 4, name: 'db--incoming' },
];
/** As `explain` is asked, and the uid and gids of such a process. */
const CALLERS = [
  ['user:ann', 1000, [1000, 50]],
  ['user:ALIAS,group:other', 1000, [1000, 50, 51]],
  ['user:Ann,group:first', 1001, [1001, 50]],
  ['user:100007,group:100007', 100007, [100007]],
  ['user:4242,group:50', 4242, [50]],
];
const WHO = '* user:ann user:alias user:Ann user:1000 group:second group:51 user:nix'.split(' ');
const WHERE = ['*', '*', 'web', 'w*', 'db', UUID, 2];

async function host() {
  const [root, bus] = [machine(ETC), await world.bus()];
  for (const { domain, ...names } of GUESTS) await bus.createDomain(domain, names);
  const mounts = `mount -t overlay overlay -o lowerdir=${root}/etc:/etc /etc`;
  const wrapper = ['unshare', '-m', 'sh', '-c', `${mounts} && exec "$@"`, 'sh'];
  const place = world.softwarePlace(bus, 0);
  const daemon = await startDaemon(place, '', { wrapper });
  const explain = (...words) =>
    place.run('unshare', [
      ...wrapper.slice(1),
      'node',
      MAIN,
      'policy',
      'explain',
      '--json',
      daemon.policyFile,
      ...words.map(String),
    ]);
  return { daemon, explain, actor: await daemon.actor() };
}

describe("the daemon, with a machine's accounts", () => {
  needingMounts('decides as `explain` says, for any policy, caller and domain', async () => {
    const { daemon, explain, actor } = await host();
    const callAs = async ({ library, readAll }, uid, gids, to) => {
      process.setgroups(gids);
      process.setegid(gids[0]);
      process.seteuid(uid);
      const argo = await library.open().finally(() => process.seteuid(0));
      await readAll(argo.connect(to)).catch(() => {});
      await argo.close();
    };
    const seed = Number(process.env.SEED ?? 1);
    const random = seeded(seed);
    const pick = (items) => items[random(items.length)];
    const verdicts = new Set();
    for (const round of range(3)) {
      const rules = range(6).map(
        () => `${pick(['allow', 'deny'])} ${pick(WHO)} connect * ${pick(WHERE)}`,
      );
      await daemon.reload([...rules, 'allow * connect * *'].join('\n'));
      const answers = [];
      for (const [i, [who, uid, gids]] of CALLERS.entries()) {
        const [{ domain, name, uuid }, port] = [pick(GUESTS), 100 + 10 * round + i];
        const spelling = pick([domain, uuid ?? domain, name === UUID ? domain : name]);
        answers.push([port, `${who} to ${spelling}`, explain(who, 'connect', port, spelling)]);
        await actor.run(callAs, uid, gids, { domain, port });
      }
      const decisions = await daemon.audit();
      for (const [port, question, answer] of answers) {
        const { allowed, line } = JSON.parse((await answer).stdout);
        const { verdict, rule } = decisions.find((each) => each.port === port);
        const context = `seed ${seed}: ${question}\n${rules.join('\n')}`;
        assert.deepEqual([allowed, line], [verdict === 'allow', rule], context);
        verdicts.add(verdict);
      }
    }
    assert.equal(verdicts.size, 2);
  });

  needingMounts("gives a user's subordinate uids her one quota", async () => {
    const { actor } = await host();
    const fill = async ({ library }) => {
      const handles = [];
      try {
        for (let uid = 100_000; ; uid++) {
          process.seteuid(uid);
          handles.push(await library.open().finally(() => process.seteuid(0)));
        }
      } catch (error) {
        await Promise.all(handles.map((argo) => argo.close()));
        return error.message;
      }
    };
    assert.match(await actor.run(fill), /gives user 1000 at most \d+ connections/);
  });
});
