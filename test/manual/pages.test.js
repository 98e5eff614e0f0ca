// The README and the guide, as far as they need no Xen. test/package runs the whole guide.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { listening, once, range } = require('../support/helpers');
const { world } = require('../support/world');
const { commandsOf, filesOf, linkPackages, runLine, saveFiles } = require('./project');

/** Returns what each of the page's commands on software prints. */
function follow(page, changed = {}) {
  const folder = world.file('project');
  saveFiles(page, folder);
  for (const [name, text] of Object.entries(changed)) fs.writeFileSync(`${folder}/${name}`, text);
  linkPackages(folder);
  const lines = commandsOf(page).filter((line) => /^npx/.test(line) && !/--xen/.test(line));
  return lines.map((line) => runLine(folder, line));
}

describe('the first pages', () => {
  it("prints what the README's example says", () => {
    assert.match(follow('README.md').join(), /^hello, web$/m);
  });

  it("keeps the README's service up when its client leaves early", () => {
    const client = filesOf('README.md')['client.mjs'];
    const hasty = client.replace('write(data);', 'write(data);\nbreak;');
    assert.notEqual(hasty, client);
    assert.match(follow('README.md', { 'client.mjs': hasty }).join(), /^hello, web$/m);
  });

  it("passes the guide's test on software", () => {
    assert.match(follow('docs/guide.md').join(), /1 passing/);
  });

  it('is right that a domain serves 63 guests on two ports, in rings of 12 pages', async () => {
    const bus = await world.bus();
    for (const id of range(63)) await bus.createDomain(id + 1);
    const argo = await bus.open(0);
    const listen = (port) => listening(argo.createServer(), { port, partner: 'each' });
    const servers = [await listen(1), await listen(2)];
    assert.deepEqual(
      servers.map(({ partners }) => partners.length),
      [64, 64],
    );
    const rings = require('../..').listRings({ backend: 'software', bus: bus.path });
    assert.deepEqual([...new Set(rings.map(({ size }) => (size + 64) / 4096))], [12]);
    const refusals = servers.map((server) => once(server, 'partnerError'));
    await bus.createDomain(64);
    for (const [error] of await Promise.all(refusals)) assert.equal(error.code, 'ENOSPC');
  });
});
