// Calls http-service.js from a domU.
//
//   node http-client.js PATH
const { once } = require('node:events');
const http = require('node:http');
const { text } = require('node:stream/consumers');

const { open } = require('xen-argo');

/**
 * @param {import('xen-argo').Argo} argo
 * @param {string} path
 */
async function get(argo, path) {
  const agent = argo.createAgent({ wait: 30_000 });
  const [response] = await once(http.get(`http://1.0.0.0${path}`, { agent }), 'response');
  return { status: response.statusCode, body: await text(response) };
}

module.exports = { get };

if (require.main === module) {
  open().then(async (argo) => {
    const { status, body } = await get(argo, process.argv[2] ?? '/');
    process.stdout.write(`${status} ${body}`);
  });
}
