// Runs the manager and three agents in the lab, each behind a daemon. The lab has none of the
// services' users, so "npm test" first writes copies of the policies that allow any user.
import assert from 'node:assert/strict';
import { spawn, spawnSync } from 'node:child_process';
import { EventEmitter, once } from 'node:events';

import { openLab } from 'xen-argo/lab';

/** Keeps what a program prints. `prints(pattern)` waits until that matches. */
function follow(child) {
  const news = new EventEmitter();
  const program = {
    child,
    output: '',
    async prints(pattern) {
      while (!pattern.test(program.output)) await once(news, 'output');
    },
  };
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (data) => {
      program.output += data;
      news.emit('output');
    });
  }
  return program;
}

const startManager = () => follow(spawn('node', ['manager.mjs']));
const startAgent = (guest) => follow(guest.spawn('node', ['agent.mjs']));

describe('the fleet', () => {
  const agents = {};
  let lab, manager;

  before(async () => {
    lab = await openLab();
    manager = startManager();
    for (const name of ['web', 'db', 'vault']) {
      agents[name] = startAgent(await lab.create(name, { policy: 'test/agent.policy' }));
    }
  });

  after(async () => {
    manager.child.kill();
    await lab.close();
  });

  it('gives each guest its own settings, and gets its status', async () => {
    for (const name of ['web', 'db']) {
      await agents[name].prints(new RegExp(`this guest is ${name}`));
      await manager.prints(new RegExp(`${name} is up: {"kernel"`));
    }
  });

  it('is closed to the guest that the policy denies', async () => {
    await agents.vault.prints(/no settings yet: .*ECONNREFUSED/);
    assert.doesNotMatch(manager.output, /vault/);
  });

  it('loses no heartbeat while the manager restarts', async () => {
    manager.child.kill('SIGTERM');
    assert.deepEqual(await once(manager.child, 'exit'), [0, null]);
    manager = startManager();
    for (const name of ['web', 'db']) {
      await manager.prints(new RegExp(`${name} is up`));
      assert.doesNotMatch(agents[name].output, /failed/);
    }
  });

  it('follows a guest through its reboot', async () => {
    const web = lab.guest('web');
    const gone = new RegExp(`domain ${web.domain} is gone`);
    manager.output = '';
    await web.reboot();
    startAgent(web);
    await manager.prints(gone);
    await manager.prints(/web is up/);
  });
});

describe("the manager's policy", () => {
  const explain = (question) =>
    spawnSync('xen-argo', ['policy', 'explain', 'fleet-manager.policy', ...question.split(' ')]);

  it("allows the manager's own ports, and nothing else", () => {
    assert.equal(explain('user:fleet-manager connect 7002 web').status, 0);
    assert.equal(explain('user:fleet-manager connect 22 web').status, 1);
    assert.equal(explain('user:nobody listen 7000 web').status, 1);
  });
});
