// Two processes exchange a message. On Xen both are in this domain. Elsewhere they are two domains
// of a software bus.
const { fork } = require('node:child_process');

const { open } = require('xen-argo');

async function serve() {
  const argo = await open();
  const where = argo.backend === 'xen' ? 'Xen' : 'the software backend (no Xen is in use)';
  console.log(`Running on ${where}.`);
  const guest = argo.backend === 'xen' ? argo.domain : 1;

  const server = argo.createServer((stream) => {
    server.close();
    stream.setEncoding('utf8').on('data', (text) => {
      console.log(`Domain ${argo.domain} got "${text}" from domain ${stream.remoteDomain}.`);
      stream.end('pong');
    });
  });
  server.listen({ port: 0, partner: guest }, () => {
    const args = [argo.domain, server.address()?.port].map(String);
    // Without the addon (macOS, Windows) a bus does not reach beyond its process.
    if (argo.crossProcess) fork(__filename, args);
    else call(args);
  });
}

/** @param {string[]} args */
async function call([domain, port]) {
  const argo = await open({ domain: 1 }); // On Xen the domain is whichever this runs in.
  const stream = argo.connect({ domain: Number(domain), port: Number(port) });
  stream.write('ping');
  for await (const text of stream) console.log(`Domain ${argo.domain} got "${text}" back.`);
}

if (process.send) call(process.argv.slice(2));
else serve();
