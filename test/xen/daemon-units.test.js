// The daemon as it is deployed: by `xen-argo install`, under real systemd, in domains that have none of
// Xen's modules loaded. Its services are examples/fleet, which the commands of docs/deploy.md deploy and
// upgrade. It runs in dom0, whose pid 1 must be systemd.
const assert = require('node:assert/strict');
const fs = require('node:fs');
const os = require('node:os');

const { TRUNK_PORT } = require('xen-argo/abi');
const { listRings } = require('../..');
const { commandsOf } = require('../manual/project');
const { startToolstack } = require('../rig/guest');
const { sleep, until } = require('../support/helpers');
const { systemctl } = require('../support/systemd');
const { world } = require('../support/world');

/** The rig has no npx, and its xen-argo is this package's. */
const inFleet = (line) => `cd /root/fleet; ${line.replace(/^npx /, '')}`;
const commandsUnder = (heading) => commandsOf('docs/deploy.md', heading).map(inFleet);
const [, RELEASE_MANAGER, RELEASE_AGENT, JOURNAL] = commandsUnder('Deploy it');
const [UPDATE_MANAGER] = commandsUnder('Update a service');
const [UPGRADE, RESTART_DAEMON] = commandsUnder('Upgrade xen-argo');
/** Stands in for copying the folder there, and "npm install". */
const COPY_FLEET = `cp -R /project/examples/fleet /root
  mkdir /root/fleet/node_modules; ln -s /project /root/fleet/node_modules/xen-argo`;

const POLICY = `deny  *          listen  *  stranger
allow group:ops  connect 22 web
show  db to web
`;
const ANN = { uid: 1000, gid: 1000, env: { HOME: '/home/ann', SHELL: '/bin/sh' } };

const MODULES = 'xen_gntalloc xen_evtchn xen_privcmd';
const UNITS_IN_DOM0 = ['fleet-manager', 'xen-argo-daemon.socket', 'xen-argo-daemon'];
const LIMIT = '/sys/module/xen_gntalloc/parameters/limit';
const RULES = '/etc/xen-argo/policy.d/services.policy';
/** A package and a Node of root's own, which the daemon's sandbox hides. */
const HOME = '/root/my 100%h';

/** Lets modprobe find the lab's modules in the system under `root`. */
const offerModules = (root) => `
  modules=${root}/lib/modules/$(uname -r)
  mkdir -p $modules; cp /modules/xen-privcmd.ko /modules/xen-evtchn.ko /modules/xen-gntalloc.ko $modules
  depmod -b ${root}/ 2>/dev/null`;

/** A guest's files do not outlast a reboot, so it boots from an image in which install has run. */
const makeImage = (dom0) =>
  dom0.sh(`set -e
    xen-argo install --sshd --root /image
    ${offerModules('/image')}
    cd /image
    mkdir -p etc/systemd/system-generators root/.ssh
    printf '#!/bin/sh\\n[ -e /unloaded ] || { rmmod ${MODULES} && : >/unloaded; }' >etc/systemd/system-generators/unload
    chmod +x etc/systemd/system-generators/unload
    echo 'allow user:root connect 5432 db' >.${RULES}
    (cat /etc/passwd; echo sshd:x:100:65534::/run/sshd:/bin/false) >etc/passwd
    cp /home/ann/.ssh/id_ed25519.pub root/.ssh/authorized_keys
    ssh-keygen -q -t ed25519 -N '' -f etc/ssh/ssh_host_ed25519_key
    printf 'HostKey /etc/ssh/ssh_host_ed25519_key\\nSubsystem sftp internal-sftp\\n' >etc/ssh/sshd_config
    [ ! -L /lib ] || { cp -a lib usr; rm -r lib; }
    find . | cpio -o -H newc | cat /guest/initramfs /guest/systemd - >/guest/installed
    rm -r /image`);

const addAnn = (dom0) =>
  dom0.sh(`
    echo ann:x:1000:1000::/home/ann:/bin/sh >>/etc/passwd
    echo ops:x:1000: >>/etc/group
    mkdir -p /home/ann/.ssh /etc/ssh
    printf 'Include /etc/ssh/ssh_config.d/*.conf\\nUser root\\nStrictHostKeyChecking accept-new\\nLogLevel error\\n' >/etc/ssh/ssh_config
    ssh-keygen -q -t ed25519 -N '' -f /home/ann/.ssh/id_ed25519
    chown -R 1000:1000 /home/ann`);

const audit = () =>
  fs.readFileSync('/var/log/xen-argo/audit.jsonl', 'utf8').trim().split('\n').map(JSON.parse);

/** More patient than until(), since one wait can span three starts of Node. */
async function eventually(check) {
  for (const deadline = performance.now() + 180_000; !(await check()); await sleep(1000)) {
    assert.ok(performance.now() < deadline, `gave up waiting for: ${check}`);
  }
}

/** These run in a guest's actor. */
const get = ({ argo, require }, options) =>
  new Promise((resolve) => {
    require('node:http')
      .get('http://0.argo:7000/', { agent: argo.createAgent(options) }, (response) => {
        response.toArray().then(
          (body) => resolve(body.join('')),
          ({ code }) => resolve(code),
        );
      })
      .on('error', ({ code }) => resolve(code));
  });
const names = ({ argo }) => argo.domains().catch(({ code }) => code);

const callDb = async ({ library }, backend) => {
  const argo = await library.open({ backend });
  const stream = argo.connect({ host: 'db.argo', port: 5432, wait: 30_000 });
  stream.write('echo');
  const answer = await new Promise((resolve, reject) =>
    stream.on('data', resolve).on('error', reject),
  );
  const said = `${answer} from ${stream.remoteDomain} on ${argo.backend}`;
  await argo.close();
  return said;
};

const hasDriver = fs.existsSync('/modules/xen-argo.ko');
const skipped = hasDriver ? '' : ' (SKIPPED: its small guests need the argo-linux driver)';

(hasDriver ? describe : describe.skip)(`the daemon under systemd${skipped}`, () => {
  let dom0, web, db, stranger, actor;
  const settings = ({ name }) => JSON.stringify({ name, heartbeatMs: 2000 });
  const isServed = async (guest) =>
    (await guest.run('http-get', ['0', '7000'])).stdout.includes(settings(guest));
  const pids = async () =>
    (await dom0.sh('systemctl show --value -p MainPID xen-argo-daemon fleet-manager')).split(/\s+/);
  const hasSeenWeb = async (pid) =>
    (await dom0.sh(JOURNAL)).includes(`[${pid}]: web is up: {"kernel":"${os.release()}"}`);
  const echo = () => db.sh(`driver-peer listen ${web.id} 5432 echo >/dev/null 2>&1 &`);

  before(async () => {
    assert.equal(fs.readFileSync('/proc/1/comm', 'utf8'), 'systemd\n');
    dom0 = await world.here();
    await addAnn(dom0);
    await dom0.sh(`set -e
      ${offerModules('')}
      umount /proc/xen; rmmod xenfs ${MODULES}
      mkdir -p '${HOME}/node_modules' '${HOME}/build' /etc/xen-argo
      cp -R package.json dist systemd ssh '${HOME}'; cp -R build/Release '${HOME}/build'
      cp -R node_modules/commander '${HOME}/node_modules'; ln /usr/bin/node '${HOME}'`);
    fs.writeFileSync('/etc/xen-argo/policy', POLICY);
    const install = `umask 077; '${HOME}/node' '${HOME}/dist/cli/main.js' install`;
    await Promise.all([dom0.sh(install), makeImage(dom0)]);
    assert.equal(fs.readFileSync(LIMIT, 'utf8'), '8192\n');
    await dom0.sh(`rm -r '${HOME}'; insmod /modules/xenfs.ko; mount -t xenfs xenfs /proc/xen`);
    // On a real host xenstore is up before the daemon.
    await systemctl(dom0, 'stop xen-argo-daemon.service');
    startToolstack();

    const tiny = (name) =>
      world.createDomain({ name, type: 'pv', vcpus: 1, tiny: true, modules: ['xen-argo'] });
    const big = async () => {
      const config = { ramdisk: '/guest/installed' };
      web = await world.createDomain({ name: 'web', type: 'pvh', systemd: true, config });
      actor = await web.actor({ lasting: true });
    };
    const small = async () => {
      [db, stranger] = [await tiny('db'), await tiny('stranger')];
      await dom0.sh(`${COPY_FLEET}; ${RELEASE_MANAGER}`);
    };
    for (const { reason } of await Promise.allSettled([big(), small()])) assert.ifError(reason);
  });

  afterEach(async function () {
    if (this.currentTest.state !== 'failed') return;
    for (const place of [dom0, web].filter(Boolean))
      console.log(await place.sh('journalctl -n 25 --no-pager -u "fleet*" -u "xen-argo*"'));
  });

  after(async () => {
    for (const guest of [web, db, stranger]) await guest?.destroy();
    await dom0?.run('systemctl', ['stop', ...UNITS_IN_DOM0]);
  });

  it('starts for a DynamicUser service with no capability, which serves two guests and not a third', async () => {
    const hasRing = ({ id }) => listRings().some(({ partner }) => partner === id);
    await eventually(() => hasRing(db) && hasRing(web));
    assert.ok(await isServed(db));
    assert.equal(await actor.run(get), settings(web));
    assert.ok(listRings().every(({ port }) => [7000, 7001, TRUNK_PORT].includes(port)));
    assert.ok(!hasRing(stranger));
    assert.match((await stranger.run('http-get', ['0', '7000'])).stderr, /refused/);

    const status = await dom0.sh(
      'cat /proc/$(systemctl show --value -p MainPID fleet-manager)/status',
    );
    assert.match(status, /^Uid:\s+6\d{4}\s.*^CapEff:\s+0+$.*^CapBnd:\s+0+$/ms);
    const verdicts = audit().map(
      ({ verdict, user, name, rule }) => `${verdict} ${user} ${name} ${rule}`,
    );
    for (const line of [
      'allow fleet-manager web 3',
      'allow fleet-manager db 3',
      'deny fleet-manager stranger 1',
    ]) {
      assert.ok(verdicts.includes(line), `${line} in ${verdicts}`);
    }
  });

  it('lets one guest reach another by name across its reboot, and shows no other name', async () => {
    assert.deepEqual(await actor.run(names), [{ domain: db.id, name: 'db' }]);
    await assert.rejects(
      actor.run(({ argo }) => argo.lookup('stranger')),
      { code: 'ENOTFOUND' },
    );
    const first = db.id;
    await echo();
    assert.equal(await actor.run(callDb, 'xen'), `echo from ${first} on xen`);
    await actor.run(async ({ argo, kept, listening }) => {
      kept.server = await listening(argo.createServer(), { port: 9, partner: { name: 'db' } });
    });

    await db.reboot();
    assert.notEqual(db.id, first);
    await echo();
    assert.equal(await actor.run(callDb, 'xen'), `echo from ${db.id} on xen`);
    await eventually(
      async () => (await actor.run(({ kept }) => String(kept.server.partners))) === `${db.id}`,
    );
    await actor.run(({ kept }) => void kept.server.close());
  });

  it('comes up when a guest boots', async () => {
    const units = 'xen-argo-boot xen-argo-setup xen-argo-daemon xen-argo-sshd';
    await eventually(async () => !/activating/.test(await web.sh('systemctl list-units "xen*"')));
    const states = await web.sh(`ls /unloaded; cat ${LIMIT}; systemctl is-active ${units}`);
    assert.equal(states, `/unloaded\n8192${'\nactive'.repeat(4)}`);
  });

  it('serves a sandboxed agent in a PVH guest, whose rings need the ramfs, and gives it names', async () => {
    await echo();
    assert.equal(await actor.run(callDb, 'daemon'), `echo from ${db.id} on daemon`);
    await web.sh(`${COPY_FLEET}; ${RELEASE_AGENT}`);
    const [, manager] = await pids();
    await eventually(() => hasSeenWeb(manager));
  });

  it('refuses no call while the manager is updated', async () => {
    const [, old] = await pids();
    const answers = new Set();
    const call = async () => answers.add(await actor.run(get, { connectTimeout: 0 }));
    let isUpdated = false;
    const traffic = eventually(async () => (await call()) && isUpdated);
    await dom0.sh(UPDATE_MANAGER).finally(() => (isUpdated = true));
    await traffic;
    // The new process is still starting.
    await call();
    assert.deepEqual([...answers], [settings(web)]);
    const [, manager] = await pids();
    assert.notEqual(manager, old);
    await eventually(() => hasSeenWeb(manager));
  });

  it("gives a permitted user ssh by name, with its exit status, after Debian's sshd has stopped", async () => {
    await web.sh('rmdir /run/sshd');
    const exit = await dom0.run('ssh', ['web.argo', 'exit 7'], ANN);
    assert.deepEqual([exit.code, exit.stderr], [7, '']);
  });

  it('is upgraded under a service, which keeps its open stream, and outlasts the restart', async () => {
    const before = await pids();
    await actor.run(async ({ argo, kept, once }) => {
      kept.stream = argo.connect({ domain: 0, port: 7000 });
      await once(kept.stream, 'connect');
    });
    const said = await dom0.sh(UPGRADE);
    assert.match(said, /^link \S+current to [^]*xen-argo-daemon.service runs its old release/m);
    const finish = async ({ kept }) => {
      kept.stream.write('GET / HTTP/1.0\r\n\r\n');
      return (await kept.stream.toArray()).join('');
    };
    assert.ok((await actor.run(finish)).endsWith(settings(web)));
    assert.deepEqual(await pids(), before);
    assert.equal(fs.readFileSync('/etc/xen-argo/policy', 'utf8'), POLICY);

    await dom0.sh(RESTART_DAEMON);
    await eventually(() => isServed(db));
    const [daemon, manager] = await pids();
    const release = fs.realpathSync('/usr/local/lib/xen-argo/current');
    assert.ok(fs.readFileSync(`/proc/${daemon}/cmdline`, 'utf8').includes(release));
    assert.equal(manager, before[1]);
  });

  it('resumes after it is killed in mid-traffic, with no restart of the service', async () => {
    const [daemon, service] = await pids();
    await actor.run(async ({ argo, kept, once, outcome }) => {
      const stream = argo.connect({ domain: 0, port: 7000 }).setKeepAlive(true, 2000);
      kept.outcome = outcome(stream);
      stream.write('GET /half-a-request');
      await once(stream.resume(), 'connect');
    });
    const answers = [];
    const traffic = eventually(async () => {
      answers.push(await actor.run(get));
      return answers.some((each) => each !== settings(web)) && answers.at(-1) === settings(web);
    });
    await until(() => answers.length > 1);
    await dom0.sh(`kill -KILL ${daemon}`);
    await traffic;
    assert.notEqual(await actor.run(({ kept }) => kept.outcome), 'clean');
    const now = await pids();
    assert.deepEqual([now[0] === daemon, now[1]], [false, service]);
    assert.deepEqual(await actor.run(names), [{ domain: db.id, name: 'db' }]);
  });

  it('gives that user scp and rsync, also by id, and no other guest', async () => {
    const refusal = dom0.run('ssh', ['db.argo', 'true'], ANN);
    const copied = await dom0.sh(
      `cd; head -c 100000 /dev/urandom >sent
      scp -q sent ${web.id}.argo:/tmp/copy; rsync web.argo:/tmp/copy back; cmp sent back; echo same`,
      ANN,
    );
    assert.equal(copied, 'same');
    const refused = await refusal;
    assert.equal(refused.code, 255);
    assert.match(refused.stderr, /user ann may not connect to port 22/);
  });

  it('takes a good policy at a reload, keeps it past a bad one, and takes the names along when it stops', async () => {
    const changed = POLICY.replace('stranger', 'db').replace('db to', 'stranger to');
    fs.writeFileSync('/etc/xen-argo/policy', changed);
    await systemctl(dom0, 'reload xen-argo-daemon');
    await eventually(async () => (await isServed(stranger)) && !(await isServed(db)));
    await eventually(async () => (await actor.run(names))[0].name === 'stranger');
    await web.sh('insmod /modules/xen-argo.ko');
    const onDriver = ({ library }) =>
      library.open({ backend: 'driver' }).then((argo) => argo.lookup('stranger'));
    assert.equal(await actor.run(onDriver), stranger.id);

    fs.writeFileSync(RULES, 'alow\n');
    assert.equal((await dom0.run('systemctl', ['reload', 'xen-argo-daemon'])).code, 1);
    assert.ok(await isServed(stranger));

    await systemctl(dom0, `stop ${UNITS_IN_DOM0.join(' ')}`);
    assert.equal(await dom0.sh('systemctl show --value -p Result xen-argo-daemon'), 'success');
    assert.equal(await actor.run(names), 'EACCES');
    assert.deepEqual(listRings(), []);
  });

  it("releases a killed service's ring at shutdown", async () => {
    const argo = await world.open();
    const service = `/usr/bin/xen-argo cat -l -u --recv-only --backend xen -d 0 -p 99`;
    const killed = '-p Type=notify -p KillSignal=SIGKILL';
    await web.sh(`systemd-run -u doomed ${killed} ${service}`);
    const hasRing = () => argo.notify([{ domain: web.id, port: 99 }])[0].exists;
    assert.ok(hasRing());
    // This hook runs just before a kexec would, and keeps the guest there.
    const hook = '/lib/systemd/system-shutdown/wait';
    await web.sh(`mkdir -p $(dirname ${hook}); cat >${hook}; chmod +x ${hook}`, {
      input: '#!/bin/sh\necho "<2>the last hook" >/dev/kmsg; sleep 80\n',
    });
    web.spawn('systemctl', ['poweroff'], { lasting: true });
    await eventually(() => web.guest.consoleLines.some((line) => line.includes('the last hook')));
    assert.equal(hasRing(), false);
  });

  it('is uninstalled only by root under systemd, which leaves the policy', async () => {
    const refusal = async (word, options) => {
      const { code, stderr } = await dom0.run('xen-argo', [word], options);
      return `${code} ${stderr}`;
    };
    assert.match(await refusal('uninstall', ANN), /^1 xen-argo: uninstall needs root/);
    fs.renameSync('/run/systemd/system', '/run/systemd/hidden');
    const withoutSystemd = await refusal('install');
    fs.renameSync('/run/systemd/hidden', '/run/systemd/system');
    assert.match(withoutSystemd, /^1 xen-argo: install needs systemd/);

    await dom0.sh('/usr/local/lib/xen-argo/current/xen-argo uninstall');
    assert.equal(await dom0.sh('systemctl list-units --no-legend "xen-argo*"'), '');
    const left = await dom0.sh('find /etc /usr/local -name "*xen-argo*" -o -name "*policy" | sort');
    const policies = ['/etc/xen-argo/policy', '/etc/xen-argo/policy.d/fleet-manager.policy', RULES];
    assert.deepEqual(left.split('\n'), ['/etc/xen-argo', ...policies]);
  });
});
