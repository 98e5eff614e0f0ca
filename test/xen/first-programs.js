// The README's program and the HTTP example, between dom0 and a guest.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { follow } = require('../support/cli');
const { once } = require('../support/helpers');

const [, README] = /```js\n([^]*?)```/.exec(fs.readFileSync('README.md', 'utf8'));

/** The README's program with the peer that its comment suggests. It waits for that peer at each end. */
function readmeProgram(peer) {
  const changes = [
    [/const peer = [^;]*/, `const peer = ${peer}`],
    [/(argo\.connect\(\{)/, '$1 wait: true,'],
    [/await argo\.close/, 'for await (const _ of process.stdin);\n$&'],
  ];
  return changes.reduce((text, [pattern, replacement]) => {
    assert.match(text, pattern);
    return text.replace(pattern, replacement);
  }, README);
}

async function runReadme(dom0, guest) {
  const start = (place, peer) =>
    follow(place.spawn('node', ['--input-type=module', '-e', readmeProgram(peer)]));
  const sides = [start(dom0, guest.id), start(guest, 0)];
  await Promise.all(
    sides.map(({ child, done }) => Promise.race([once(child.stdout, 'data'), done])),
  );
  for (const side of sides) side.child.stdin.end();
  const results = await Promise.all(sides.map((side) => side.done));
  assert.deepEqual(
    results.map(({ code, stdout, stderr }) => [code, stdout, stderr]),
    [0, guest.id].map((id) => [0, `hello, domain ${id}\n`, '']),
  );
}

async function callDom0(dom0, guest) {
  const service = dom0.spawn('node', ['examples/http-service.js', String(guest.id)]);
  const answer = await guest.sh('node examples/http-client.js /admin');
  assert.equal(answer, `200 hello, domain ${guest.id}`);
  service.kill();
  assert.equal((await service.result()).code, 0);
}

module.exports = { callDom0, README, runReadme };
