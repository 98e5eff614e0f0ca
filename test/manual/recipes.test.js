// Runs the lines of docs/recipes.md. Each domain has a network and a /run of its own, as on Xen.
const assert = require('node:assert/strict');
const { execFileSync, spawnSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const { follow, MAIN, needing } = require('../support/cli');
const { world } = require('../support/world');

const SECTIONS = fs.readFileSync('docs/recipes.md', 'utf8').split(/^## /m);
const canIsolate = spawnSync('unshare', ['-nm', 'true']).status === 0;

function blocks(title) {
  const section = SECTIONS.find((text) => text.startsWith(`${title}\n`));
  return Array.from(section.matchAll(/```sh\n([^]*?)\n```/g), ([, text]) => text.split('\n'));
}

function recipe(title, programs, test) {
  if (canIsolate) needing('ip', 'nsenter', ...programs)(title, test);
  else it.skip(`${title} (SKIPPED: needs root, for namespaces)`);
}

describe('the recipes', () => {
  let folder, domains;

  /** Gives the function that starts a line there. */
  async function createDomain(bus, id, name) {
    await bus.createDomain(id, { name });
    const place = world.softwarePlace(bus, id);
    const setUp = 'ip link set lo up && mount -t tmpfs run /run && mkdir /run/sshd && echo up';
    const holder = follow(place.spawn('unshare', ['-nm', 'sh', '-c', `${setUp} && exec cat`]));
    await holder.ready(/up/);
    const enter = ['-t', holder.child.pid, '-n', '-m', `--wd=${path.resolve('examples')}`];
    const env = { PATH: `${folder}:${path.dirname(process.execPath)}:${process.env.PATH}` };
    return (line) =>
      follow(place.spawn('nsenter', [...enter, 'sh', '-c', `exec env ${line}`], { env }));
  }

  beforeEach(async () => {
    fs.mkdirSync((folder = world.file('recipe')), { mode: 0o700 });
    fs.symlinkSync(path.resolve(MAIN), `${folder}/xen-argo`);
    const bus = await world.bus({ wildcard: false });
    domains = {
      dom0: await createDomain(bus, 0, 'Domain-0'),
      guest: await createDomain(bus, 3, 'web'),
    };
  });

  /** All lines but the last are servers. Resolves to what the last prints. */
  async function run(lines, adapt = (line) => line) {
    const start = (line) => domains[/# (\w+)$/.exec(line)[1]](adapt(line));
    for (const line of lines.slice(0, -1)) await start(line).ready(/listening|guid=/);
    const client = start(lines.at(-1));
    client.child.stdin.end();
    const { code, stdout, stderr } = await client.done;
    assert.equal(code, 0, stderr);
    return stdout;
  }

  /** Gives ssh and sshd the test's own keys and settings, in place of this machine's. */
  function withOwnKeys() {
    for (const key of ['host', 'user'])
      execFileSync('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', `${folder}/${key}`]);
    const settings = {
      known_hosts: `web ${fs.readFileSync(`${folder}/host.pub`)}`,
      sshd: `HostKey ${folder}/host\nAuthorizedKeysFile ${folder}/user.pub\nStrictModes no\nPermitUserRC no`,
      ssh: `IdentityFile ${folder}/user\nIdentitiesOnly yes\nIdentityAgent none\nUserKnownHostsFile ${folder}/known_hosts\nBatchMode yes`,
    };
    for (const [name, text] of Object.entries(settings))
      fs.writeFileSync(`${folder}/${name}${name.startsWith('ssh') ? '.conf' : ''}`, `${text}\n`);
    return (line) =>
      line
        .replace('sshd -i', `sshd -i -f ${folder}/sshd.conf`)
        .replace(/^ssh /, `ssh -F ${folder}/ssh.conf `);
  }

  for (const [i, way] of ['with cat', 'through vsock-mux'].entries()) {
    recipe(`ssh into a guest, ${way}`, ['ssh', '/usr/sbin/sshd', 'socat'], async () => {
      assert.match(await run(blocks('ssh into a guest')[i], withOwnKeys()), /^uid=0/m);
    });
  }

  for (const [i, way] of ['with curl', 'with fetch'].entries()) {
    recipe(`HTTP from a guest, ${way}`, ['curl'], async () => {
      assert.match(await run(blocks('HTTP from a guest')[i]), /^hello, web \(domain 3\)\n/);
    });
  }

  recipe('gRPC', [], async () => {
    assert.match(
      await run(blocks('gRPC')[0]),
      /^hello, one at 1\.0\.0\.3:\d+\nhello, two at .*\n$/,
    );
  });

  recipe('D-Bus', ['dbus-daemon'], async () => {
    assert.match(await run(blocks('D-Bus')[0]), /^org\.freedesktop\.DBus\n:1\.0\n$/);
  });
});
