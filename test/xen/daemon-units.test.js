// The daemon as it is deployed: by `xen-argo install`, under real systemd, in domains that have none of
// Xen's modules loaded. It runs in dom0, whose pid 1 must be systemd.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { TRUNK_PORT } = require('xen-argo/abi');
const { listRings } = require('../..');
const { startToolstack } = require('../rig/guest');
const { sleep, until } = require('../support/helpers');
const { systemctl } = require('../support/systemd');
const { world } = require('../support/world');

const POLICY = `deny  *          listen  *  stranger
allow user:www   listen  80 *
allow group:ops  connect 22 web
show  db to web
`;
const ANN = { uid: 1000, gid: 1000, env: { HOME: '/home/ann', SHELL: '/bin/sh' } };
const SANDBOX =
  '-p DynamicUser=yes -p CapabilityBoundingSet= -p PrivateDevices=yes -p PrivateNetwork=yes';

const MODULES = 'xen_gntalloc xen_evtchn xen_privcmd';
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
    echo 'allow user:app connect 5432 db' >.${RULES}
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
const get = ({ argo, require }) =>
  new Promise((resolve) => {
    require('node:http')
      .get('http://0.argo/', { agent: argo.createAgent() }, (response) => {
        response.toArray().then(
          (body) => resolve(body.join('')),
          ({ code }) => resolve(code),
        );
      })
      .on('error', ({ code }) => resolve(code));
  });
const names = ({ argo }) => argo.domains().catch(({ code }) => code);

const callDb = async ({ argo }) => {
  const stream = argo.connect({ host: 'db.argo', port: 5432, wait: 30_000 });
  stream.write('echo');
  const answer = await new Promise((resolve, reject) =>
    stream.on('data', resolve).on('error', reject),
  );
  const said = `${answer} from ${stream.remoteDomain} on ${argo.backend}`;
  stream.destroy();
  return said;
};

const hasDriver = fs.existsSync('/modules/xen-argo.ko');
const skipped = hasDriver ? '' : ' (SKIPPED: its small guests need the argo-linux driver)';

(hasDriver ? describe : describe.skip)(`the daemon under systemd${skipped}`, () => {
  let dom0, web, db, stranger, actor;
  const hello = ({ name, id }) => `hello, ${name} (domain ${id})\n`;
  const isServed = async (guest) =>
    (await guest.run('http-get', ['0', '80'])).stdout.includes(hello(guest));
  const pids = async () =>
    (await dom0.sh('systemctl show --value -p MainPID xen-argo-daemon www')).split(/\s+/);
  const echo = () => db.sh(`driver-peer listen ${web.id} 5432 echo >/dev/null 2>&1 &`);

  before(async () => {
    assert.equal(fs.readFileSync('/proc/1/comm', 'utf8'), 'systemd\n');
    dom0 = await world.here();
    await addAnn(dom0);
    await makeImage(dom0);
    await dom0.sh(`set -e
      ${offerModules('')}
      umount /proc/xen; rmmod xenfs ${MODULES}
      mkdir -p '${HOME}/node_modules' '${HOME}/build' /etc/xen-argo
      cp -R package.json dist systemd ssh '${HOME}'; cp -R build/Release '${HOME}/build'
      cp -R node_modules/commander '${HOME}/node_modules'; ln /usr/bin/node '${HOME}'`);
    fs.writeFileSync('/etc/xen-argo/policy', POLICY);
    await dom0.sh(`umask 077; '${HOME}/node' '${HOME}/dist/cli/main.js' install`);
    assert.equal(fs.readFileSync(LIMIT, 'utf8'), '8192\n');
    await dom0.sh(`rm -r '${HOME}'; insmod /modules/xenfs.ko; mount -t xenfs xenfs /proc/xen`);
    // On a real host xenstore is up before the daemon.
    await systemctl(dom0, 'stop xen-argo-daemon.service');
    startToolstack();

    const tiny = (name) =>
      world.createDomain({ name, type: 'pv', vcpus: 1, tiny: true, modules: ['xen-argo'] });
    const service = '/usr/bin/node /project/examples/each-guest-service.js';
    await dom0.sh(`systemd-run -u www -p Restart=on-failure ${SANDBOX} ${service}`);
    const big = async () => {
      const config = { ramdisk: '/guest/installed' };
      web = await world.createDomain({ name: 'web', type: 'pvh', systemd: true, config });
      actor = await web.actor({ lasting: true });
    };
    const small = async () => ([db, stranger] = [await tiny('db'), await tiny('stranger')]);
    for (const { reason } of await Promise.allSettled([big(), small()])) assert.ifError(reason);
  });

  afterEach(async function () {
    if (this.currentTest.state !== 'failed') return;
    for (const place of [dom0, web].filter(Boolean))
      console.log(await place.sh('journalctl -n 25 --no-pager -u www -u app -u "xen-argo*"'));
  });

  after(async () => {
    for (const guest of [web, db, stranger]) await guest?.destroy();
    await dom0?.run('systemctl', ['stop', 'www', 'xen-argo-daemon.socket', 'xen-argo-daemon']);
  });

  it('starts for a DynamicUser service with no capability, which serves two guests and not a third', async () => {
    const hasRing = ({ id }) => listRings().some(({ partner }) => partner === id);
    await eventually(() => hasRing(db) && hasRing(web));
    assert.ok(await isServed(db));
    assert.equal(await actor.run(get), hello(web));
    assert.ok(listRings().every(({ port }) => port === 80 || port === TRUNK_PORT));
    assert.ok(!hasRing(stranger));
    assert.match((await stranger.run('http-get', ['0', '80'])).stderr, /refused/);

    const status = await dom0.sh('cat /proc/$(systemctl show --value -p MainPID www)/status');
    assert.match(status, /^Uid:\s+6\d{4}\s.*^CapEff:\s+0+$.*^CapBnd:\s+0+$/ms);
    const verdicts = audit().map(
      ({ verdict, user, name, rule }) => `${verdict} ${user} ${name} ${rule}`,
    );
    for (const line of ['allow www web 2', 'allow www db 2', 'deny www stranger 1']) {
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
    assert.equal(await actor.run(callDb), `echo from ${first} on xen`);
    await actor.run(async ({ argo, kept, listening }) => {
      kept.server = await listening(argo.createServer(), { port: 9, partner: { name: 'db' } });
    });

    await db.reboot();
    assert.notEqual(db.id, first);
    await echo();
    assert.equal(await actor.run(callDb), `echo from ${db.id} on xen`);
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

  it("gives a permitted user ssh by name, with its exit status, after Debian's sshd has stopped", async () => {
    await web.sh('rmdir /run/sshd');
    const exit = await dom0.run('ssh', ['web.argo', 'exit 7'], ANN);
    assert.deepEqual([exit.code, exit.stderr], [7, '']);
  });

  it('is upgraded under a service, which runs on with its open stream', async () => {
    const before = await pids();
    await actor.run(async ({ argo, kept, once }) => {
      kept.stream = argo.connect({ domain: 0, port: 80 });
      await once(kept.stream, 'connect');
    });
    const said = await dom0.sh('xen-argo install');
    assert.match(said, /^link \S+current to [^]*xen-argo-daemon.service runs its old release/m);
    const finish = async ({ kept }) => {
      kept.stream.write('GET / HTTP/1.0\r\n\r\n');
      return (await kept.stream.toArray()).join('');
    };
    assert.ok((await actor.run(finish)).endsWith(hello(web)));
    assert.deepEqual(await pids(), before);
    assert.equal(fs.readFileSync('/etc/xen-argo/policy', 'utf8'), POLICY);
  });

  it('resumes after it is killed in mid-traffic, with no restart of the service', async () => {
    const [daemon, service] = await pids();
    await actor.run(async ({ argo, kept, once, outcome }) => {
      const stream = argo.connect({ domain: 0, port: 80 }).setKeepAlive(true, 2000);
      kept.outcome = outcome(stream);
      stream.write('GET /half-a-request');
      await once(stream.resume(), 'connect');
    });
    const answers = [];
    const traffic = eventually(async () => {
      answers.push(await actor.run(get));
      return answers.some((each) => each !== hello(web)) && answers.at(-1) === hello(web);
    });
    await until(() => answers.length > 1);
    await dom0.sh(`kill -KILL ${daemon}`);
    await traffic;
    assert.notEqual(await actor.run(({ kept }) => kept.outcome), 'clean');
    const now = await pids();
    assert.deepEqual([now[0] === daemon, now[1]], [false, service]);
    assert.deepEqual(await actor.run(names), [{ domain: db.id, name: 'db' }]);
  });

  it('serves a sandboxed service by name in a PVH guest, whose rings need the ramfs', async () => {
    await echo();
    const app = `require('/project').open().then((argo) => (${callDb})({ argo })).then(console.log)`;
    const unit = `-u app -p Type=oneshot -p StandardOutput=file:/run/said ${SANDBOX}`;
    await web.sh(`cat >/app.js; systemd-run ${unit} /usr/bin/node /app.js`, { input: app });
    assert.equal(await web.sh('cat /run/said'), `echo from ${db.id} on daemon`);
  });

  it('gives that user scp and rsync, also by id, and no other guest', async () => {
    const copied = await dom0.sh(
      `cd; head -c 100000 /dev/urandom >sent
      scp -q sent ${web.id}.argo:/tmp/copy; rsync web.argo:/tmp/copy back; cmp sent back; echo same`,
      ANN,
    );
    assert.equal(copied, 'same');
    const refused = await dom0.run('ssh', ['db.argo', 'true'], ANN);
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

    await systemctl(dom0, 'stop www xen-argo-daemon.socket xen-argo-daemon');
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
    assert.equal(left, `/etc/xen-argo\n/etc/xen-argo/policy\n${RULES}`);
  });
});
