// An HTTP service for dom0 that authorises by the caller's domain, which Xen vouches for.
//
//   node http-service.js ADMIN_DOMAIN [OTHER_DOMAIN...]
const http = require('node:http');

const { ArgoStream, open } = require('xen-argo');

/**
 * @param {import('xen-argo').Argo} argo
 * @param {number} admin
 * @param {number[]} others
 */
function startService(argo, admin, others) {
  const web = http.createServer((request, response) => {
    const caller = request.socket instanceof ArgoStream ? request.socket.remoteDomain : undefined;
    if (request.url === '/admin' && caller !== admin) response.writeHead(403).end('forbidden\n');
    else response.end(`hello, domain ${caller}\n`);
  });
  // Domains that are not named here cannot connect at all.
  return argo.serve(web, { port: 80, partner: [admin, ...others] });
}

module.exports = { startService };

if (require.main === module) {
  const [admin, ...others] = process.argv.slice(2).map(Number);
  open().then((argo) => startService(argo, admin, others));
}
