// What people type, and what the command loads.
const assert = require('node:assert/strict');
const fs = require('node:fs');
const net = require('node:net');

const { listRings } = require('../..');
const { cli, MAIN, startCli } = require('../support/cli');
const { listening, once, readAll } = require('../support/helpers');
const { echo } = require('../support/pair');
const { world } = require('../support/world');

describe('xen-argo', () => {
  let bus, dom0;
  beforeEach(async () => {
    bus = await world.bus();
    dom0 = world.softwarePlace(bus, 0);
  });
  const rings = () =>
    listRings({ backend: 'software', bus: bus.path }).map(
      ({ port, partner, size }) => `${port} ${partner} ${size}`,
    );

  describe('as people type it', () => {
    it('takes stray spaces, quotes, letter case, brackets and units', async () => {
      const words = ['cat', '-l', '-p', ' "0X50"\r', '-d', '[1.0.0.3] ', '--ring-size', '256K'];
      words.push('--backend', "'Software' ", '--wake-ups', 'AUTO', '--bus', `${bus.path}\r`);
      await startCli(dom0, words);
      assert.deepEqual(rings(), ['80 3 262144']);
    });

    it('takes addresses in the same ways, and as URLs', async () => {
      const [folder, argo] = [world.file('home'), await bus.open(3)];
      fs.mkdirSync(folder);
      await listening(argo.createServer({ allowHalfOpen: true }, echo), { port: 80, partner: 0 });
      const env = { HOME: folder };
      await startCli(dom0, ['proxy', ' Unix: "~/a b" ', 'ARGO://[1.0.0.3]:80/'], { env });
      const { port } = await startCli(dom0, [
        'proxy',
        '"TCP:[127.0.0.1]: 0"',
        `unix://${folder}/a b\r`,
      ]);
      assert.equal(String(await readAll(net.connect(port, '127.0.0.1').end('echo'))), 'echo');
    });

    const REFUSED = [
      [['proxy', '-p', '0', '--bind', ''], /host name or an IP address/],
      [['proxy', '-p', '0', '--bind', ' "" '], /host name or an IP address/],
      [['proxy', 'tcp:[]:0', 'argo:80'], /host name or an IP address/],
      [['proxy', 'argo::80', 'tcp:80'], /domain/],
      [['cat', '-l', '-d', ''], /domain/],
      [['cat', '-l', '-d', '1,'], /domain/],
      [['cat', '-d', 'each'], /for a listener.*each\.argo/],
      [['proxy', 'tcp:0', 'argo:web'], /number for its port/],
      [['exec', '-l', ''], /command is empty/],
      [['proxy', '-p', '65536'], /no TCP port/],
      [['proxy', '-w', 'tcp:0', 'argo:80'], /put -w last/],
      [['proxy', `unix:/tmp/${'é'.repeat(60)}`, 'argo:80'], /at most 107 bytes, not 125/],
      [['cat', '-l', '-p', `\x1b[2J${'9'.repeat(50_000)}`], /^[ -~]{1,400}\n$/],
    ];
    for (const [words, message] of REFUSED) {
      it(`refuses ${JSON.stringify(words).slice(0, 50)}`, async () => {
        const { code, stderr } = await cli(dom0, words);
        assert.match(stderr, message);
        assert.equal(code, 2);
      });
    }
  });

  describe('a socket file', () => {
    const words = (file) => `proxy unix:${file} argo:0:80`;

    it('is replaced if its listener was killed', async () => {
      const file = world.file('socket');
      const first = await startCli(dom0, words(file));
      first.child.kill('SIGKILL');
      await first.done;
      const second = await startCli(dom0, words(file));
      net.connect(file).on('error', () => {});
      await second.ready(/ECONNREFUSED 0:80/);
    });

    it('is spared if it is live or no socket, and a missing folder is named', async () => {
      const [live, plain] = ['live', 'plain'].map(world.file);
      const server = await listening(net.createServer(), live);
      world.after(() => server.close());
      fs.writeFileSync(plain, 'kept');
      for (const [file, message] of [
        [live, /EADDRINUSE, another process listens/],
        [plain, /EADDRINUSE, it exists and is not a socket/],
        [`${plain}-folder/socket`, /there is no folder .*-folder\n/],
      ]) {
        const { code, stderr } = await cli(dom0, words(file));
        assert.deepEqual([code, message.test(stderr)], [1, true], stderr);
      }
      await once(net.connect(live).end(), 'connect');
      assert.equal(fs.readFileSync(plain, 'utf8'), 'kept');
    });

    it('is not removed at exit once it is a successor', async () => {
      const file = world.file('socket');
      const first = await startCli(dom0, words(file));
      fs.rmSync(file);
      await startCli(dom0, words(file));
      first.child.kill('SIGTERM');
      await first.done;
      assert.ok(fs.existsSync(file));
    });
  });

  describe('at start', () => {
    async function withPreload(source, words, env) {
      const preload = world.file('preload.js');
      fs.writeFileSync(preload, source);
      return (await dom0.run('node', ['-r', preload, MAIN, ...words], { env })).stderr;
    }

    it('runs the code of the command in use, and of no other', async () => {
      const spy = `
        const Module = require('node:module');
        const load = Module.prototype.require;
        Module.prototype.require = function (name) {
          if (this.filename?.endsWith('program.js')) console.error(name);
          return load.call(this, name);
        };`;
      assert.doesNotMatch(await withPreload(spy, ['--version']), /node:net/);
      assert.doesNotMatch(await withPreload(spy, ['rings']), /child_process|node:dgram|crypto/);
      assert.match(await withPreload(spy, ['exec', '--help']), /child_process/);
    });

    it('lists every command in its help', async () => {
      const { stdout } = await cli(dom0, '--help');
      for (const name of ['doctor', 'cat', 'exec', 'proxy', 'ttcp', 'probe', 'domains', 'rings'])
        assert.match(stdout, new RegExp(`^  ${name} \\[options\\]`, 'm'));
    });

    const hasCache = 'enableCompileCache' in require('node:module');
    (hasCache ? it : it.skip)(
      `fills V8's compile cache${hasCache ? '' : ' (SKIPPED: needs Node 22)'}`,
      async () => {
        const env = { XDG_CACHE_HOME: world.file('cache') };
        await withPreload('process.geteuid = () => 1000', ['rings'], env);
        const entries = fs.readdirSync(env.XDG_CACHE_HOME, {
          recursive: true,
          withFileTypes: true,
        });
        assert.ok(entries.filter((entry) => entry.isFile()).length >= 2);
      },
    );

    it("keeps V8's compile cache where no other user can write", async () => {
      const spy = (uid) => `
        process.geteuid = () => ${uid};
        require('node:module').enableCompileCache = (folder) => console.error(folder);`;
      const env = { HOME: '/home/user', XDG_CACHE_HOME: '' };
      assert.equal(await withPreload(spy(0), ['-V'], env), '/var/cache/xen-argo\n');
      assert.equal(await withPreload(spy(1000), ['-V'], env), '/home/user/.cache/xen-argo\n');
    });
  });
});
