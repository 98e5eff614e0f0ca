// What the manual says of logins over Argo, with OpenSSH itself.
const assert = require('node:assert/strict');
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');

const { follow, MAIN, needing } = require('../support/cli');
const { world } = require('../support/world');

describe('sshd under xen-argo exec', () => {
  const title = 'refuses a key with from=, skips Match Address, and obeys Match Host UNKNOWN';
  needing(
    'ssh',
    '/usr/sbin/sshd',
    'unshare',
  )(title, async function () {
    if (process.getuid() !== 0) (console.log('    SKIPPED: needs root'), this.skip());
    const [bus, folder] = [await world.bus(), world.file('ssh')];
    fs.mkdirSync(folder);
    for (const key of ['host', 'free', 'bound']) {
      execFileSync('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', `${folder}/${key}`]);
    }
    const key = (name) => fs.readFileSync(`${folder}/${name}.pub`, 'utf8');
    fs.writeFileSync(`${folder}/keys`, `${key('free')}from="0.0.0.0/0" ${key('bound')}`);
    const [match] = /^Match Host .*/m.exec(fs.readFileSync('docs/command.md', 'utf8'));
    const settings = [
      `HostKey ${folder}/host\nAuthorizedKeysFile ${folder}/keys\nStrictModes no\nPermitUserRC no`,
      'Match Address *,!10.0.0.0/8\nForceCommand echo by address',
      `${match}\nForceCommand echo by host\n`,
    ];
    fs.writeFileSync(`${folder}/conf`, settings.join('\n'));

    // With a /run of its own, for sshd's folder.
    const sshd = `mount -t tmpfs run /run && mkdir /run/sshd && exec /usr/sbin/sshd -i -f ${folder}/conf`;
    const words = [MAIN, ...'exec -l -k -d 0 -p 22 -- unshare -nm sh -c'.split(' '), sshd];
    await follow(world.softwarePlace(bus, 1).spawn('node', words)).ready(/listening/);
    const options = [
      `ProxyCommand=${process.execPath} ${MAIN} cat -d 1 -p 22`,
      ...['UserKnownHostsFile=/dev/null', 'StrictHostKeyChecking=no', 'BatchMode=yes'],
      ...['IdentitiesOnly=yes', 'IdentityAgent=none'],
    ].map((option) => `-o${option}`);
    const logIn = (name) =>
      world
        .softwarePlace(bus, 0)
        .run('ssh', ['-Fnone', ...options, `-i${folder}/${name}`, 'guest', 'true']);
    const [free, bound] = await Promise.all(['free', 'bound'].map(logIn));
    assert.equal(free.stdout, 'by host\n', free.stderr);
    assert.match(bound.stderr, /Permission denied/);
  });
});
