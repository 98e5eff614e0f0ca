// An HTTP service for dom0 that authorises by the caller's domain, which Xen vouches for.
//
//   node http-service.js ADMIN_DOMAIN [OTHER_DOMAIN...]
const http = require('node:http');

const { open } = require('xen-argo');

function startService(argo, admin, others) {
  const web = http.createServer((request, response) => {
    const caller = request.socket.remoteDomain;
    if (request.url === '/admin' && caller !== admin) response.writeHead(403).end('forbidden\n');
    else response.end(`hello, domain ${caller}\n`);
  });
  // Domains that are not named here cannot connect at all.
  return argo
    .createServer({ allowHalfOpen: true }, (stream) => web.emit('connection', stream))
    .listen({ port: 80, partner: [admin, ...others] });
}

module.exports = { startService };

if (require.main === module) {
  const [admin, ...others] = process.argv.slice(2).map(Number);
  open().then((argo) => startService(argo, admin, others));
  // Unlike dying of the signal, exiting releases the rings.
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit());
}
