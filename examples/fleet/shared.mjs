// What the manager and the agent both use.
import { once } from 'node:events';
import http from 'node:http';

export const PORTS = { settings: 7000, heartbeats: 7001, status: 7002 };

/** How long the daemon keeps calls and datagrams waiting while a service restarts. */
export const HANDOVER_MS = 60_000;

const MAX_ANSWER_LENGTH = 65_536;

/** Xen says who a peer is, not that it behaves. So an answer is limited in time and in size. */
export async function getJson(url, agent) {
  const signal = AbortSignal.timeout(2 * HANDOVER_MS);
  const [response] = await once(http.get(url, { agent, signal }), 'response');
  let body = '';
  for await (const text of response.setEncoding('utf8')) {
    body += text;
    if (body.length > MAX_ANSWER_LENGTH) throw new RangeError(`${url} has answered too much`);
  }
  return JSON.parse(body);
}
