// Runs the lines of docs/recipes.md. Each domain has a network and a /run of its own, as on Xen.
const assert = require('node:assert/strict');
const { execFileSync, spawnSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const { follow, MAIN, needing } = require('../support/cli');
const { until } = require('../support/helpers');
const { world } = require('../support/world');

const SECTIONS = fs.readFileSync('docs/recipes.md', 'utf8').split(/^## /m);
/** People have them set. Nothing listens there. */
const PROXIES = { http_proxy: 'http://127.0.0.1:9', https_proxy: 'http://127.0.0.1:9' };
const canIsolate = spawnSync('unshare', ['-nm', 'true']).status === 0;

function blocks(title, language = 'sh') {
  const section = SECTIONS.find((text) => text.startsWith(`${title}\n`));
  const pattern = new RegExp(`\`\`\`${language}\n([^]*?)\n\`\`\``, 'g');
  return Array.from(section.matchAll(pattern), ([, text]) => text.split('\n'));
}

function recipe(title, programs, test) {
  if (canIsolate) needing('ip', 'nsenter', ...programs)(title, test);
  else it.skip(`${title} (SKIPPED: needs root, for namespaces)`);
}

describe('the recipes', () => {
  let folder, domains, servers;

  /** Gives the function that starts a line there. */
  async function createDomain(bus, id, name) {
    await bus.createDomain(id, { name });
    const place = world.softwarePlace(bus, id);
    const setUp = 'ip link set lo up && mount -t tmpfs run /run && mkdir /run/sshd && echo up';
    const holder = follow(place.spawn('unshare', ['-nm', 'sh', '-c', `${setUp} && exec cat`]));
    await holder.ready(/up/);
    const enter = ['-t', holder.child.pid, '-n', '-m', `--wd=${path.resolve('examples')}`];
    const PATH = `${folder}:${path.dirname(process.execPath)}:${process.env.PATH}`;
    const env = { PATH, ...PROXIES };
    return (line) =>
      follow(place.spawn('nsenter', [...enter, 'sh', '-c', `exec env ${line}`], { env }));
  }

  beforeEach(async () => {
    servers = [];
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
    for (const line of lines.slice(0, -1)) {
      servers.push(start(line));
      await servers.at(-1).ready(/listening|guid=|starting data transfer/);
    }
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
      known_hosts: `web,0.0.0.3 ${fs.readFileSync(`${folder}/host.pub`)}`,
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

  recipe('ssh into a guest, by its id', ['ssh', '/usr/sbin/sshd'], async () => {
    const lines = blocks('ssh into a guest')[0].map((line) => line.replace(' web id', ' 3 id'));
    assert.match(await run(lines, withOwnKeys()), /^uid=0/m);
  });

  recipe('HTTP from a guest, to the service as it is printed', [], async () => {
    const source = blocks('HTTP from a guest', 'js')[0].join('\n');
    fs.writeFileSync(`${folder}/service.js`, source);
    const service = `sh -c 'exec node --input-type=module <${folder}/service.js' # dom0`;
    const client = blocks('HTTP from a guest')[1].at(-1);
    assert.match(await run([service, client]), /^hello, web \(domain 3\)\n/);
  });

  recipe('nginx for the guests', ['/usr/sbin/nginx', 'curl'], async () => {
    const server = blocks('nginx for the guests', 'nginx')[0].join('\n');
    const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
    const own = `access_log off; ${paths.map((name) => `${name}_temp_path tmp;`).join(' ')}`;
    const main = 'daemon off; master_process off; pid pid; events {}';
    fs.writeFileSync(`${folder}/nginx.conf`, `${main} http { ${own} ${server} }`);
    await domains.dom0('mkdir -m 700 /run/argo-nginx').done;
    domains.dom0(`/usr/sbin/nginx -p ${folder} -c nginx.conf -e stderr`);
    await until(() => fs.existsSync(`${folder}/pid`));
    assert.equal(await run(blocks('nginx for the guests')[0]), 'hello, 1.0.0.3\n');
  });

  for (const [i, [way, printed]] of [
    ['with cat', /^3 web: <13>.* disk full\n/m],
    ['with a second proxy', /logins:1\|c\n/],
  ].entries()) {
    recipe(`logs and metrics, ${way}`, ['logger', 'socat'], async () => {
      await run(blocks('Logs and metrics from the guests')[i]);
      await servers[0].ready(printed);
    });
  }

  for (const [i, way] of ['with curl', 'with fetch'].entries()) {
    recipe(`HTTP from a guest, ${way}`, ['curl'], async () => {
      assert.match(await run(blocks('HTTP from a guest')[i]), /^hello, web \(domain 3\)\n/);
    });
  }

  recipe('a service without root', ['runuser'], async () => {
    // The clean-up's SIGKILL would end runuser, and leave its child running.
    const own = (line) =>
      line.replace('/etc/xen-argo/policy', `${folder}/policy`).replace(/\bwww\b/, 'nobody');
    fs.writeFileSync(`${folder}/policy`, own(blocks('A service without root', 'text')[0][0]));
    const printed = await run(blocks('A service without root')[0], own).finally(() =>
      servers[1]?.child.kill('SIGTERM'),
    );
    await servers[1].done;
    assert.match(printed, /^hello, web \(domain 3\)\n/);
  });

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
