// One state of the rig, named by XEN_ARGO_TEST_STATE, as the library and the doctor report it.
const assert = require('node:assert/strict');
const { execSync } = require('node:child_process');
const fs = require('node:fs');

const { ArgoUnavailableError, diagnose, open } = require('../..');
const { listening, once } = require('../support/helpers');
const { world } = require('../support/world');

const state = process.env.XEN_ARGO_TEST_STATE;
const FAILURES = {
  'not-built-in': ['ENOSYS', /CONFIG_ARGO/],
  'not-enabled': ['EOPNOTSUPP', /"argo=1"/],
  'privcmd-restricted': ['EPERM', /xen_privcmd\.unrestricted=1/],
};

async function doctor(...args) {
  return (await world.here()).run('xen-argo', ['doctor', ...args]);
}

function unload(module) {
  execSync(`rmmod ${module}`);
  world.after(() => execSync(`insmod /modules/${module}.ko`));
}

async function assertUnavailable(reason, code, remedy) {
  await assert.rejects(open(), (error) => error instanceof ArgoUnavailableError);
  await assert.rejects(open(), { reason, code, message: remedy });
  const found = diagnose();
  assert.deepEqual([found.ok, found.backend, found.reason], [false, 'xen', reason]);
  const { code: status, stdout } = await doctor();
  assert.equal(status, 1);
  assert.match(stdout, remedy);
}

describe(`the state "${state}"`, () => {
  if (FAILURES[state]) {
    it('has its own reason and remedy, and no fallback to software', () =>
      assertUnavailable(state, ...FAILURES[state]));
  }

  if (state === 'privcmd-restricted') {
    it('is told from kernel lockdown', async () => {
      fs.writeFileSync('/sys/kernel/security/lockdown', 'integrity');
      await assertUnavailable('kernel-lockdown', 'EPERM', /without lockdown/);
    });
  }

  if (state !== 'no-wildcard') return;

  it('lets clients and named partners work, and names mac-permissive for the rest', async () => {
    const argo = await world.open();
    await listening(
      argo.createServer((stream) => stream.end()),
      { port: 1, partner: [argo.domain] },
    );
    await once(argo.connect({ domain: argo.domain, port: 1 }), 'end');
    await assert.rejects(listening(argo.createServer(), { port: 2, partner: 'any' }), {
      code: 'EPERM',
      message: /argo=1,mac-permissive=1/,
    });
  });

  it('passes the doctor, who mentions the wildcards', async () => {
    const { code, stdout } = await doctor('--json');
    const { ok, wildcard, wakeUps, domain } = JSON.parse(stdout);
    assert.deepEqual([code, ok, wildcard, wakeUps, domain], [0, true, false, 'interrupt', 0]);
  });

  it('makes a listener suggest -d', async () => {
    const { code, stderr } = await (await world.here()).run('xen-argo', ['cat', '-l', '-d', 'any']);
    assert.equal(code, 1);
    assert.match(stderr, /-d DOMAIN/);
  });

  it('names a missing module', async () => {
    unload('xen-gntalloc');
    const argo = await world.open();
    assert.throws(() => argo.registerRing({ port: 1, partner: 0 }), {
      reason: 'module-missing',
      code: 'ENOENT',
      message: /modprobe xen-gntalloc/,
    });
    assert.match((await doctor()).stdout, /modprobe xen-gntalloc/);
  });

  it('polls without /dev/xen/evtchn, and the doctor names the module', async () => {
    unload('xen-evtchn');
    const argo = await world.open();
    const socket = argo.createSocket({ partner: argo.domain });
    setTimeout(() => socket.send('late', socket.address()), 200);
    assert.equal(String((await once(socket, 'message'))[0]), 'late');
    const { code, stdout } = await doctor();
    assert.equal(code, 0);
    assert.match(stdout, /polling.*modprobe xen-evtchn/);
  });

  it('tells a user who is not root', async () => {
    process.seteuid(65534);
    const found = diagnose();
    process.seteuid(0);
    assert.equal(found.reason, 'no-permission');
    assert.match(found.remedy, /root/);
  });
});
