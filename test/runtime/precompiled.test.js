// The bytecode that the build and `npm install` keep beside the library.
const assert = require('node:assert/strict');
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const { world } = require('../support/world');

const ROOT = path.join(__dirname, '..', '..');
/** Prints what V8 made of each cache that it was given, and a result of the library's. */
const PROGRAM = `
  const vm = require('node:vm'), taken = [];
  vm.Script = class extends vm.Script {
    constructor(...args) { super(...args); taken.push(!this.cachedDataRejected); }
  };
  const library = require('./dist');
  const isOne = library.ArgoError === require('./dist/bundle').index.ArgoError;
  console.log(JSON.stringify({ taken, isOne, address: library.formatDomain(5) }));`;

describe('kept bytecode', () => {
  let folder, bundle, cache;
  const run = (script) => execFileSync(process.execPath, ['-e', script], { cwd: folder });
  const load = () => JSON.parse(run(PROGRAM));
  const loaded = (taken, address = '1.0.0.5') => ({ taken, isOne: true, address });

  beforeEach(() => {
    folder = world.file('package');
    const filter = (file) => !/\.(cache|ts)$/.test(file);
    for (const name of ['dist', 'scripts']) {
      fs.cpSync(path.join(ROOT, name), path.join(folder, name), { recursive: true, filter });
    }
    run("require('./scripts/precompile').precompile()");
    bundle = path.join(folder, 'dist/bundle.js');
    cache = `${bundle}.${process.arch}-${process.version}.cache`;
  });

  it('is what the library starts from', () => {
    assert.deepEqual(load(), loaded([true]));
  });

  it('is ignored once the source has changed, even if its length has not', () => {
    fs.writeFileSync(bundle, fs.readFileSync(bundle, 'utf8').replaceAll('`1.0.', '`7.0.'));
    assert.deepEqual(load(), loaded([], '7.0.0.5'));
  });

  it('may be cut short or missing', () => {
    fs.truncateSync(cache, fs.statSync(cache).size - 1000);
    assert.deepEqual(load(), loaded([false]));
    fs.rmSync(cache);
    assert.deepEqual(load(), loaded([]));
  });
});
