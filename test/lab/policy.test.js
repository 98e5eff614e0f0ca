const assert = require('node:assert/strict');
const fs = require('node:fs');

const { lab, projectOf } = require('./support');

/** Prints the backend, and what becomes of listening on each of the ports 1 to 3. */
const PROBE = `require('xen-argo').open().then(async (argo) => {
  const listen = (port) => require('events').once(argo.createServer().listen({ port, partner: 0 }), 'listening');
  const results = await Promise.all([1, 2, 3].map((port) => listen(port).then(() => port, ({ code }) => code)));
  console.log(argo.domain > 0 ? 'guest' : 'dom0', argo.backend, ...results);
  await argo.close();
})`;

describe('xen-argo lab --policy', () => {
  it('sends the programs of each domain through a daemon with its own policy', async () => {
    const main = `require('xen-argo/lab').openLab().then(async (lab) => {
      const probe = async (guest, env) => console.log((await guest.exec('node', ['probe.js'], { env })).stdout.trim());
      await lab.guest('web').reboot();
      await probe(lab.guest('web'), process.env);
      await probe(lab.guest('db'), process.env);
      await probe(await lab.create('late', { policy: 'a=b' }));
      await probe(await lab.create('closed', { policy: ['empty'] }));
      await lab.create('wrong', { policy: 'probe.js' }).catch(({ message }) => console.log(message.slice(0, 11)));
      require('./probe.js');
    })`;
    const cwd = projectOf({
      'main.js': main,
      'probe.js': PROBE,
      'a=b': 'allow * listen 1 *',
      'more/1.policy': 'deny * listen 2 *',
      'more/2.policy': 'allow * listen * *',
      'more/notes.txt': 'no policy',
      'web.policy': 'allow * listen 2 *',
      'empty/.keep': '',
    });
    // As a checkout is under umask 002, which the daemon would refuse.
    fs.chmodSync(`${cwd}/web.policy`, 0o664);
    const policies = ['./a=b', 'more', 'web=web.policy'].flatMap((each) => ['--policy', each]);
    const words = ['--software', '--guests', 'web,db', ...policies, '--', 'node', 'main.js'];
    const { code, stdout, stderr } = await lab(words, { cwd });
    assert.equal(code, 0, stderr);
    assert.deepEqual(stdout.trim().split('\n'), [
      'guest daemon EACCES 2 EACCES',
      'guest software 1 2 3',
      'guest daemon 1 EACCES EACCES',
      'guest daemon EACCES EACCES EACCES',
      'probe.js:1:',
      'dom0 daemon 1 EACCES 3',
    ]);
  });

  it("shows the daemon's refusals when the command fails", async () => {
    const cwd = projectOf({ 'probe.js': PROBE, policy: '# none\ndeny * listen * *' });
    const words = ['--software', '--policy', 'policy', '--', 'sh', '-c', 'node probe.js; false'];
    assert.match(
      (await lab(words, { cwd })).stderr,
      /Domain-0: the daemon .*\n[^]*"deny".*"file":"policy","rule":2/,
    );
  });

  it('stops at a wrong line before it looks for Xen', async () => {
    const cwd = projectOf({ policy: 'allow * listen 1 *\nallow * lisen 2 *' });
    const words = ['--xen', 'none', '--watch', '--guests', 'web', '--policy', 'web=policy'];
    assert.match((await lab([...words, '--check'], { cwd })).stderr, /policy:2: /);
    const { code, stderr } = await lab([...words, '--', 'true'], { cwd });
    assert.match(stderr, /^xen-argo lab: policy:2: .*lisen.*\n$/);
    assert.equal(code, 125);
  });
});
