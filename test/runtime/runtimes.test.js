// Bundlers, Node's permission model, Electron, another realm, and variables as people save them.
const assert = require('node:assert/strict');
const fs = require('node:fs');
const { createRequire } = require('node:module');
const path = require('node:path');
const vm = require('node:vm');

const { buildSync } = require('esbuild');

const { listening, once } = require('../support/helpers');
const { world } = require('../support/world');

const ROOT = path.join(__dirname, '..', '..');
const ADDON = process.env.XEN_ARGO_ADDON ?? require('node-gyp-build').path(ROOT);
const REPORT = `.open().then(
  (argo) => console.log(argo.backend, argo.domain, argo.crossProcess),
  (error) => console.log(error.reason, error.message))`;

async function runNode(args, env) {
  const place = world.softwarePlace({ path: world.file('bus') }, 0);
  return place.run('node', args, { env });
}
const runScript = (before, env, flags = []) =>
  runNode([...flags, '-e', `${before}; require('.')${REPORT}`], env);

describe('a bundled program', () => {
  function bundle(format, isInstalled) {
    const folder = world.file('app');
    const outfile = path.join(folder, 'out', format === 'esm' ? 'app.mjs' : 'app.js');
    const js = `const require = (await import('node:module')).createRequire(import.meta.url);`;
    buildSync({
      stdin: { contents: `require('./dist')${REPORT}`, resolveDir: ROOT },
      banner: format === 'esm' ? { js } : {},
      ...{ outfile, format, bundle: true, platform: 'node', logLevel: 'error' },
    });
    // The program's own addon, which is not ours to load.
    fs.mkdirSync(path.join(folder, 'build', 'Release'), { recursive: true });
    fs.writeFileSync(path.join(folder, 'build', 'Release', 'other.node'), '');
    fs.mkdirSync(path.join(folder, 'node_modules'));
    if (isInstalled) fs.symlinkSync(ROOT, path.join(folder, 'node_modules', 'xen-argo'));
    return outfile;
  }

  for (const format of ['cjs', 'esm']) {
    it(`as ${format} finds the addon of the installed package`, async () => {
      const { stdout, stderr } = await runNode([bundle(format, true)], { XEN_ARGO_ADDON: '' });
      assert.deepEqual([stdout, stderr], ['software 0 true\n', '']);
    });
  }

  it('warns that it is cut off, unless it is given the addon or told to do without', async () => {
    const file = bundle('cjs', false);
    const [alone, given, without] = await Promise.all(
      ['', `"${ADDON}"\r`, 'None\r'].map((value) => runNode([file], { XEN_ARGO_ADDON: value })),
    );
    assert.match(alone.stderr, /no native addon.*reaches no other process[^]*set XEN_ARGO_ADDON/);
    assert.deepEqual([given.stdout, given.stderr], ['software 0 true\n', '']);
    assert.deepEqual([without.stdout, without.stderr], ['software 0 false\n', '']);
  });
});

describe("Node's permission model", () => {
  const has = (flag) => process.allowedNodeEnvironmentFlags.has(flag);
  const model = has('--permission') ? '--permission' : '--experimental-permission';
  const [read, write, addons] = ['--allow-fs-read=*', '--allow-fs-write=*', '--allow-addons'];
  const run = async (flags, env) => (await runScript('', env, [model, ...flags])).stdout;

  it('is named with the flags that it takes, and is no obstacle with them', async () => {
    const ours = `--allow-fs-read=${ROOT}/*`;
    const refusals = await Promise.all([
      run([read, write]),
      run([read, addons]),
      run([ours, write, addons]),
      run([ours, write, addons], { XEN_ARGO_BACKEND: 'auto' }),
    ]);
    for (const stdout of refusals) {
      assert.match(
        stdout,
        /^no-permission Node's permission model.*--allow-addons.*--allow-fs-read/,
      );
    }
    assert.equal(await run([read, write, addons]), 'software 0 true\n');
  });
});

describe('a runtime without external buffers', () => {
  it('is told so, whether it says that it is Electron or only refuses them', async () => {
    const refusing = `const { dlopen } = process;
      process.dlopen = (holder, path) => {
        dlopen(holder, path);
        holder.exports.map = () => { throw new Error('External buffers are not allowed'); };
      }`;
    for (const before of ["process.versions.electron = '30.0.1'", refusing]) {
      assert.match((await runScript(before)).stdout, /^addon-missing .*Electron 21.*plain Node/);
    }
  });
});

describe('another realm, as under jest', () => {
  /** The library, with JavaScript's own classes apart from those that Node's modules use. */
  function loadInRealm() {
    const context = vm.createContext();
    const own = vm.runInContext('globalThis', context);
    for (const name of Object.getOwnPropertyNames(globalThis)) {
      if (!(name in own)) Object.defineProperty(own, name, { get: () => globalThis[name] });
    }
    const file = path.join(ROOT, 'dist', 'bundle.js');
    const module = { exports: {}, require: createRequire(file) };
    const names = ['module', 'exports', 'require', '__dirname'];
    const run = vm.compileFunction(fs.readFileSync(file, 'utf8'), names, {
      parsingContext: context,
    });
    run(module, module.exports, module.require, path.dirname(file));
    return { ...module.exports.index, own };
  }

  it('gets a diagnosis, not an exception', () => {
    const { diagnose } = loadInRealm();
    const bus = world.file('bus');
    fs.mkdirSync(path.join(bus, 'format.json'), { recursive: true, mode: 0o700 });
    assert.equal(diagnose({ backend: 'software', bus }).reason, 'state-damaged');

    const { mkdirSync } = fs;
    world.after(() => (fs.mkdirSync = mkdirSync));
    fs.mkdirSync = () => fs.writeFileSync('/dev/full', 'x');
    const { ok, problem } = diagnose({ backend: 'software', bus });
    assert.deepEqual([ok, problem.includes('ENOSPC')], [false, true]);
  });

  it('carries streams and datagrams made of the arrays of either realm', async () => {
    const { open, own } = loadInRealm();
    const argo = await open(await world.options());
    world.after(() => argo.close());
    const parts = [own.Uint8Array.of(1), Uint8Array.of(2), Buffer.of(3)];
    const to = { domain: 0, port: world.port(), partner: 0 };
    await listening(
      argo.createServer((stream) => stream.pipe(stream)),
      to,
    );
    const stream = argo.connect(to);
    for (const part of parts) stream.write(part);
    assert.deepEqual(Buffer.concat(await stream.end().toArray()), Buffer.of(1, 2, 3));

    const socket = argo.createSocket({ partner: 0 });
    await socket.send(own.Array.from(parts), socket.address());
    assert.deepEqual((await once(socket, 'message'))[0], Buffer.of(1, 2, 3));
  });
});

describe('variables as people save them', () => {
  const { open } = require('../..');
  function setVariables(variables) {
    const before = { ...process.env };
    Object.assign(process.env, variables);
    world.after(() => {
      for (const name of Object.keys(variables)) delete process.env[name];
      Object.assign(process.env, before);
    });
  }

  it('give the same bus and domain as the clean ones', async () => {
    const bus = await world.bus();
    await bus.createDomain(9, { name: 'proof' });
    for (const save of [
      (text) => `${text}\r`,
      (text) => ` "${text}" `,
      (text) => `\ufeff'${text}'\n`,
    ]) {
      setVariables({
        XEN_ARGO_BUS: save(`${bus.path}/`),
        XEN_ARGO_DOMAIN: save('1.0.0.5'),
        XEN_ARGO_BACKEND: save('Software'),
        XEN_ARGO_WAKE_UPS: save('POLLING'),
      });
      const argo = await open();
      world.after(() => argo.close());
      assert.deepEqual([argo.domain, await argo.lookup('proof')], [5, 9]);
    }
  });

  for (const [name, value, cause] of [
    ['XEN_ARGO_BUS', `/tmp/${'a'.repeat(300)}`, /255 in each part/],
    ['XEN_ARGO_BUS', '/tmp/a\nXEN_ARGO_DOMAIN=1', /on one line/],
    ['XEN_ARGO_DOMAIN', '3 # web', /a domain id/],
    ['XEN_ARGO_WAKE_UPS', 'poll', /'polling'/],
  ]) {
    it(`or else an error that names ${name} and the cause`, async () => {
      setVariables({ [name]: value });
      await assert.rejects(open(), ({ message }) => message.includes(name) && cause.test(message));
    });
  }
});
