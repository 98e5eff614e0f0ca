// Runs in each guest. It fetches its settings from the manager, sends heartbeats, and tells the
// manager its status when asked.
import http from 'node:http';
import os from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';

import { open } from 'xen-argo';

import { getJson, HANDOVER_MS, PORTS } from './shared.mjs';

const argo = await open();

const web = http.createServer((_, response) => {
  response.end(JSON.stringify({ kernel: os.release() }));
});
// Only dom0 can connect. Its id is always 0.
argo.serve(web, { port: PORTS.status, partner: 0, handover: HANDOVER_MS });
process.once('SIGTERM', () => web.close(() => process.exit()));

/** A guest can boot before the manager is up, so this tries until it has an answer. */
async function fetchSettings() {
  const toManager = argo.createAgent({ connectTimeout: HANDOVER_MS });
  for (;;) {
    try {
      return await getJson(`http://dom0.argo:${PORTS.settings}/`, toManager);
    } catch (error) {
      console.error(`no settings yet: ${error.message}`);
      await sleep(1000);
    }
  }
}

const { name, heartbeatMs } = await fetchSettings();
console.log(`this guest is ${name}`);

const socket = argo.createSocket({ partner: 0 });
for (;;) {
  await socket
    .send('alive', { domain: 0, port: PORTS.heartbeats })
    .catch((error) => console.error(`a heartbeat failed: ${error.message}`));
  await sleep(heartbeatMs);
}
