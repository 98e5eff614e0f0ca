// Runs the manual's lines for a shell. Each domain has a network and a /run of its own, as on Xen.
const assert = require('node:assert/strict');
const { execFileSync, spawnSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const { follow, MAIN, needing } = require('../support/cli');
const { until } = require('../support/helpers');
const { world } = require('../support/world');
const { blocksOf } = require('./project');

/** People have them set. Nothing listens there. */
const PROXIES = { http_proxy: 'http://127.0.0.1:9', https_proxy: 'http://127.0.0.1:9' };
const canIsolate = spawnSync('unshare', ['-nm', 'true']).status === 0;

const blocks = (heading, language = 'sh', page = 'docs/command.md') =>
  blocksOf(page, language, heading).map((block) => block.split('\n'));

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
    // A server takes the shell's place, so that the clean-up's signal reaches it.
    const script = (line) => (/ && | \| /.test(line) ? line : `exec env ${line}`);
    return (line) => follow(place.spawn('nsenter', [...enter, 'sh', '-c', script(line)], { env }));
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
    const start = (line) => domains[/# (dom0|guest)/.exec(line)[1]](adapt(line));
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

  recipe('cat', [], async () => {
    fs.writeFileSync(`${folder}/file`, 'the only copy');
    await run(blocks('cat')[0], (line) => line.replace(/\b(file|copy)\b/g, `${folder}/$1`));
    assert.equal(fs.readFileSync(`${folder}/copy`, 'utf8'), 'the only copy');
    assert.ok(!fs.existsSync(`${folder}/file`));
  });

  recipe('exec', [], async () => assert.equal(await run(blocks('exec')[0]), 'web\n'));

  recipe('proxy', ['curl'], async () => {
    assert.equal(await run(blocks('proxy')[0]), 'hello, web (domain 3)\n');
  });

  recipe('tools made for vsock', ['socat'], async () => {
    assert.match(await run(blocks('Tools made for vsock')[0]), /^OK \d+\nLinux\n$/);
  });

  recipe('ssh into a guest', ['ssh', '/usr/sbin/sshd'], async () => {
    assert.match(await run(blocks('ssh into a guest')[0], withOwnKeys()), /^uid=0/m);
  });

  recipe('ssh into a guest, by its id', ['ssh', '/usr/sbin/sshd'], async () => {
    const lines = blocks('ssh into a guest')[0].map((line) => line.replace(' web id', ' 3 id'));
    assert.match(await run(lines, withOwnKeys()), /^uid=0/m);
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

  recipe('logs and metrics', ['logger'], async () => {
    await run(blocks('Logs and metrics')[0]);
    await servers[0].ready(/^3 web: <13>.* disk full\n/m);
  });

  recipe('a client in Python, whose call is in the audit trail', ['python3'], async () => {
    const [client] = blocksOf('docs/deploy.md', 'python', 'Other languages');
    fs.writeFileSync(`${folder}/client.py`, client);
    fs.writeFileSync(`${folder}/policy`, 'allow user:root connect 80 web', { mode: 0o600 });
    const printed = await run([
      `xen-argo daemon --policy ${folder}/policy --audit ${folder}/audit # dom0`,
      'xen-argo exec -l -k -d 0 -p 80 -- sed -u 2q # guest',
      `python3 ${folder}/client.py # dom0`,
    ]);
    assert.equal(printed, "b'GET / HTTP/1.0\\r\\n\\r\\n'\n");
    const [written] = await until(() => /.*"call".*/.exec(fs.readFileSync(`${folder}/audit`)));
    const [shown] = blocksOf('docs/policy.md', 'jsonl', 'The audit trail');
    assert.deepEqual(Object.keys(JSON.parse(shown)), Object.keys(JSON.parse(written)));
  });

  recipe('connections and capture', ['tshark'], async () => {
    const page = 'docs/troubleshooting.md';
    await domains.dom0('node each-guest-service.js').ready(/listening/);
    const [[command, ...shown]] = blocks('See what waits', 'console', page);
    const listed = (await run([`${command.slice(2)} # dom0`])).split('\n');
    assert.deepEqual(listed[0].split(/ +/), shown[0].split(/ +/));

    const [record, read] = blocks('Capture traffic', 'sh', page)[0].map((line) =>
      line.replace('argo.pcapng', `${folder}/argo.pcapng`),
    );
    const capture = domains.dom0(record);
    await capture.ready(/capturing/i);
    await run(['node http-client.js # guest']);
    capture.child.kill('SIGINT');
    await capture.done;
    assert.match(await run([`${read} # dom0`]), /GET \/ HTTP[^]*hello, web/);
  });

  recipe('gRPC', [], async () => {
    assert.match(
      await run(blocks('Unchanged programs', 'sh', 'docs/service.md')[0]),
      /^hello, one at 1\.0\.0\.3:\d+\nhello, two at .*\n$/,
    );
  });

  recipe('D-Bus', ['dbus-daemon'], async () => {
    assert.match(await run(blocks('D-Bus')[0]), /^org\.freedesktop\.DBus\n:1\.0\n$/);
  });
});
