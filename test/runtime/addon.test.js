const assert = require('node:assert/strict');
const fs = require('node:fs');

const { addon, isXenGuest } = require('../../build/internals');
const { world } = require('../support/world');

describe('the addon', () => {
  const run = async (env, ...args) => (await world.here()).run('node', args, { env });

  it('is loaded on first use, not on import', async () => {
    const script = `
      process.dlopen = () => { throw new Error('loading now'); };
      const { open } = require('.');
      console.log('imported');
      open().catch((error) => console.log(error.reason, error.message));`;
    const { stdout } = await run({}, '-e', script);
    assert.match(
      stdout,
      /^imported\naddon-missing .*loading now.*npm rebuild xen-argo.*XEN_ARGO_ADDON/,
    );
  });

  it('can be taken from another path', async () => {
    const copy = world.file('bundled.node');
    const env = { XEN_ARGO_ADDON: copy };
    assert.match((await run(env, 'examples/exchange.js')).stderr, /addon did not load/);
    fs.copyFileSync(process.env.XEN_ARGO_ADDON ?? require('node-gyp-build').path('.'), copy);
    assert.match((await run(env, 'examples/exchange.js')).stdout, /"pong" back/);
  });

  it('is not needed inside one process', async () => {
    const env = { XEN_ARGO_ADDON: 'none' };
    const suite = [
      '-r',
      'test/support/hooks.js',
      'test/rings/conformance.test.js',
      'examples/service.test.js',
    ];
    const { code, stdout } = await run(
      env,
      require.resolve('mocha/bin/mocha'),
      '--no-config',
      ...suite,
    );
    assert.equal(code, 0, stdout);
    assert.match((await run(env, 'examples/exchange.js')).stdout, /"pong" back/);
  });

  it('checks bounds itself, and survives use after close', () => {
    const { File, Privcmd, map, open, unmap } = addon();
    const privcmd = new Privcmd(open('/dev/null', 0));
    const claimsTwoEntries = Uint8Array.of(2, ...Array(27).fill(0));
    assert.throws(() => privcmd.call(39, 4, claimsTwoEntries), /too small/);
    assert.throws(() => privcmd.call(39, 1, 0x1000, 0x2000, 1), /too small/);
    assert.throws(() => privcmd.call(29, 2), /unknown hypercall/);
    assert.throws(() => privcmd.sendv(new Uint8Array(15), 0), /short address/);
    assert.throws(() => privcmd.sendv(new Uint8Array(16), 0, 0x1000), TypeError);
    assert.throws(() => unmap(new ArrayBuffer(8)), TypeError);
    privcmd.close();
    privcmd.close();
    assert.equal(privcmd.sendv(new Uint8Array(16), 0, Buffer.of(1)), -9);

    const file = new File(open('/dev/zero', fs.constants.O_RDWR));
    const memory = map(file.fd, 0, 4096, false);
    const view = new Uint8Array(memory);
    unmap(memory);
    unmap(memory);
    file.close();
    assert.deepEqual(
      [view[0], file.read(new Uint8Array(1)), file.watch(() => {})],
      [undefined, -9, -9],
    );
  });

  it('keeps a block sound after its pool has been collected, and through the end of a worker', async () => {
    const script = `
      const { Worker } = require('node:worker_threads');
      const take = "new Uint8Array(new (require('./build/internals').addon().BlockPool)(1 << 16).take())";
      const block = eval(take).fill(7);
      new Worker('globalThis.kept = ' + take, { eval: true }).on('exit', (code) => {
        gc();
        setImmediate(() => console.log(code, block.every((byte) => byte === 7)));
      });`;
    const { code, stdout, stderr } = await run({}, '--expose-gc', '-e', script);
    assert.deepEqual([code, stdout, stderr], [0, '0 true\n', '']);
  });

  (isXenGuest() ? it.skip : it)(
    'says "not Xen" (skipped in a Xen guest, which is one)',
    async () => {
      await assert.rejects(require('../..').open({ backend: 'xen' }), {
        reason: 'not-xen',
        message: /software/,
      });
    },
  );
});
