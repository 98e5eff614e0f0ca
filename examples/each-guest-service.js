// An HTTP service for dom0 that every guest can call, also one that boots later. Each has a ring of
// its own, so none can crowd out another, and Xen needs no mac-permissive.
//
//   node each-guest-service.js [PORT]
const assert = require('node:assert');
const http = require('node:http');

const { ArgoStream, open } = require('xen-argo');

/** @param {import('xen-argo').Argo} argo */
function startService(argo, port = 80) {
  const web = http.createServer(({ socket }, response) => {
    assert(socket instanceof ArgoStream);
    // Xen vouches for the id, and the toolstack for the name. The guest has a say in neither.
    const { remoteDomain, remoteName = 'guest' } = socket;
    response.end(`hello, ${remoteName} (domain ${remoteDomain})\n`);
  });
  return argo.serve(web, { port, partner: 'each' });
}

module.exports = { startService };

if (require.main === module) {
  open().then((argo) => {
    const server = startService(argo, Number(process.argv[2] ?? 80));
    server.on('listening', () => console.log(`listening on port ${server.address()?.port}`));
    server.on('partnerAdded', (domain) => console.log(`domain ${domain} came`));
    server.on('partnerGone', (domain) => console.log(`domain ${domain} went`));
    server.on('partnerError', (error) => console.error(error.message));
  });
}
