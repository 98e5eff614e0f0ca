// Runs the manual's pieces of JavaScript and its policies.
const assert = require('node:assert/strict');
const { EventEmitter, once } = require('node:events');
const fs = require('node:fs');
const http = require('node:http');
const { text } = require('node:stream/consumers');

const { createBus } = require('xen-argo/testing');

const { cli, follow } = require('../support/cli');
const { until } = require('../support/helpers');
const { world } = require('../support/world');
const { blocksOf, commandsOf, linkPackages, runLine, saveFiles } = require('./project');

const AsyncFunction = (async () => {}).constructor;

/** `scope` has the names that the page takes for granted. */
const run = (source, scope) =>
  new AsyncFunction(...Object.keys(scope), source)(...Object.values(scope));

describe('docs/service.md', () => {
  for (const [heading, expected] of [
    ['Streams', 'echo'],
    ['HTTP and TLS', 'web'],
    ['Datagrams', 'web: disk full'],
  ]) {
    it(`has a server and a client that work: ${heading}`, async () => {
      const bus = await world.bus({ wildcard: false, guestNames: false });
      await bus.createDomain(3, { name: 'web' });
      const [dom0, guest] = [await bus.open(0), await bus.open(3)];
      const printed = [];
      const console = { log: (line) => printed.push(line), error: (error) => printed.push(error) };
      const scope = { console, http, once, text, process: new EventEmitter() };
      const [server, client] = blocksOf('docs/service.md', 'js', heading);
      await run(server, { ...scope, argo: dom0 });
      await until(() => dom0.stats().connections[0]?.partners.includes(3));
      await run(client, { ...scope, argo: guest });
      await until(() => printed.length > 0);
      assert.deepEqual(printed, [expected]);
    });
  }
});

describe('docs/lab.md', () => {
  it('controls a guest', () => {
    const folder = world.file('project');
    linkPackages(folder);
    const imports = "import assert from 'node:assert'; import { openLab } from 'xen-argo/lab';";
    const [source] = blocksOf('docs/lab.md', 'js', 'Control the guests');
    fs.writeFileSync(`${folder}/test.mjs`, `${imports}\n${source}\nconsole.log(stdout);`);
    const line = 'node_modules/.bin/xen-argo lab --software --quiet -- node test.mjs';
    assert.equal(runLine(folder, line), 'hello\n\n');
  });

  describe("with the guide's project", function () {
    this.timeout('2m');
    let folder;
    beforeEach(() => {
      saveFiles('docs/guide.md', (folder = world.file('project')));
      linkPackages(folder);
    });

    it('tests as deployed', () => {
      fs.writeFileSync(`${folder}/dom0.policy`, 'allow * listen 80 web');
      fs.writeFileSync(`${folder}/web.policy`, 'allow * connect 80 dom0');
      const [line] = commandsOf('docs/lab.md', 'Test as deployed');
      assert.match(runLine(folder, line), /1 passing/);
    });

    it('runs again at a save', async () => {
      const [line] = commandsOf('docs/lab.md', 'Run again at each save');
      const args = ['-c', line.replace(/^npx /, 'exec node_modules/.bin/')];
      const lab = follow((await world.here()).spawn('sh', args, { cwd: folder }));
      const prints = async (pattern) => {
        while (!pattern.test(lab.stdout)) await once(lab.child.stdout, 'data');
      };
      await prints(/1 passing/);
      fs.appendFileSync(`${folder}/service.mjs`, "console.log('saved');");
      await prints(/saved[^]*1 passing/);
      lab.child.kill('SIGINT');
      assert.equal((await lab.done).code, 130);
    });
  });

  it('plays several domains in one process', async () => {
    const [source] = blocksOf('docs/lab.md', 'js', 'Several domains in one process');
    await run(source, { assert, createBus });
  });
});

describe('docs/policy.md', () => {
  for (const [heading, question] of [
    ['Rules', 'user:www listen 443 web-1'],
    ['Datagrams', 'user:app connect 8125 dom0'],
  ]) {
    it(`has a policy that allows what it says: ${heading}`, async () => {
      const file = world.file('policy');
      fs.writeFileSync(file, blocksOf('docs/policy.md', 'text', heading)[0]);
      const { code, stdout } = await cli(await world.here(), `policy explain ${file} ${question}`);
      assert.equal(code, 0, stdout);
    });
  }

  it('shows guests to each other', () => {
    const [lines] = blocksOf('docs/policy.md', 'text', 'Names for guests');
    assert.equal(require('../../build/internals').policy.Policy.parse(lines).showings.length, 2);
  });

  it("tests the fleet's policy", async () => {
    const folder = world.file('fleet');
    linkPackages(folder);
    fs.chmodSync(folder, 0o700);
    const policy = fs.readFileSync('examples/fleet/fleet-manager.policy');
    fs.writeFileSync(`${folder}/fleet-manager.policy`, policy, { mode: 0o600 });
    const where = { XEN_ARGO_BUS: (await world.bus()).path };
    const [checked, explained] = commandsOf('docs/policy.md', 'Test a policy').map((line) =>
      runLine(folder, `node_modules/.bin/${line}`, where),
    );
    assert.match(checked, /The policy is valid/);
    assert.match(explained, /allow/i);
  });
});
