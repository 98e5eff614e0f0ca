// The README's programs and the HTTP example, between dom0 and a guest.
const assert = require('node:assert/strict');

const { filesOf } = require('../manual/project');

const { 'service.mjs': SERVICE, 'client.mjs': CLIENT } = filesOf('README.md');

/** The guest takes the place of the README's `web`. */
async function runReadme(dom0, guest) {
  await guest.sh('cat >client.mjs', { input: CLIENT });
  const input = SERVICE.replaceAll("'web'", `'${guest.name}'`);
  const { code, stdout, stderr } = await dom0.run('node', ['--input-type=module'], { input });
  assert.deepEqual([code, stdout, stderr], [0, `hello, ${guest.name}\n`, '']);
}

async function callDom0(dom0, guest) {
  const service = dom0.spawn('node', ['examples/http-service.js', String(guest.id)]);
  const answer = await guest.sh('node examples/http-client.js /admin');
  assert.equal(answer, `200 hello, domain ${guest.id}`);
  service.kill();
  assert.equal((await service.result()).signal, 'SIGTERM');
}

module.exports = { callDom0, CLIENT, runReadme };
