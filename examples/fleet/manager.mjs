// Runs in dom0. It gives each guest its settings, hears the guests' heartbeats, and asks each new
// guest for its status. docs/deploy.md explains the design.
import http from 'node:http';

import { open } from 'xen-argo';

import { getJson, HANDOVER_MS, PORTS } from './shared.mjs';

const argo = await open();
const toAgents = argo.createAgent();
/** The ids of the guests that are up. After a restart, their next heartbeats fill this again. */
const known = new Set();

const web = http.createServer(({ socket }, response) => {
  // The name comes from the host, so a guest cannot ask for another's settings.
  response.end(JSON.stringify({ name: socket.remoteName, heartbeatMs: 2000 }));
});
argo.serve(web, { port: PORTS.settings, partner: 'each', handover: HANDOVER_MS });

const heartbeats = argo.createSocket({
  port: PORTS.heartbeats,
  partner: 'each',
  handover: HANDOVER_MS,
});
heartbeats.on('message', async (_, { domain, name }) => {
  if (known.has(domain)) return;
  known.add(domain);
  try {
    const status = await getJson(`http://${domain}.argo:${PORTS.status}/`, toAgents);
    console.log(`${name} is up: ${JSON.stringify(status)}`);
  } catch (error) {
    known.delete(domain);
    console.error(`${name} gave no status: ${error.code ?? error.name}`);
  }
});
heartbeats.on('partnerGone', (domain) => {
  if (known.delete(domain)) console.log(`domain ${domain} is gone`);
});

// The process exits when the requests and heartbeats that it has accepted are done.
process.once('SIGTERM', () => {
  web.close();
  heartbeats.end();
});
