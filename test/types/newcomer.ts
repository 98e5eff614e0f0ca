// What a new user writes in strict TypeScript. It is compiled, and never run.
import { subscribe } from 'node:diagnostics_channel';
import { createServer } from 'node:http';
import { createSecureServer } from 'node:http2';
import { createServer as createHttpsServer } from 'node:https';

import {
  ArgoError,
  ArgoServer,
  ArgoStream,
  DatagramSocket,
  type DiagnosticsMessages,
  open,
} from 'xen-argo';
import { createBus } from 'xen-argo/testing';

/** Compiles only if the value has that type, and is not `any`. */
declare function is<T>(): <V extends T>(
  value: V,
  ...notAny: 0 extends 1 & V ? [never] : []
) => void;

export async function main(thing: unknown, signal: AbortSignal): Promise<void> {
  await using bus = await createBus();
  await using guest = await bus.open(1);
  await using argo = await open();
  await using ring = argo.registerRing({ port: 1, partner: 0 });
  using other = argo.registerRing({ port: 2, partner: 0 });
  await using socket = argo.createSocket({ partner: { name: 'web' } });
  await using stream = guest.connect({ host: 'web.argo', port: 80 });

  const web = createServer(({ socket }) => {
    if (socket instanceof ArgoStream) is<string | undefined>()(socket.remoteName);
  });
  await using server = argo.serve(web, { port: 80, partner: 'each', keepAlive: true });
  argo.serve(createHttpsServer(), { port: 443, partner: 1 }).addPartner({ pattern: 'db-*' });
  argo.serve(createSecureServer(), { port: 444, partner: 1 });
  if (thing instanceof ArgoServer || thing instanceof DatagramSocket) thing.addPartner(5);

  server.once('error', (error) => is<string>()(error.code));
  server.on('partnerError', (error) => error.code === 'ENOSPC');
  server.once('connection', (accepted) => is<number>()(accepted.remoteDomain));
  stream.on('error', (error) => is<string | undefined>()(error.code)).remoteDomain.toFixed();
  stream.once('error', (error) => (error instanceof ArgoError ? error.port : error.message));
  stream.once('close', (hadError) => is<boolean>()(hadError));
  socket.once('message', (data, from) => (is<Buffer>()(data), is<string | undefined>()(from.name)));
  socket.once('error', (error) => is<string>()(error.code));
  socket.prependListener('partnerGone', (domain) => is<number | 'any'>()(domain));
  ring.once('error', (error) => is<ArgoError>()(error));
  other.once('readable', () => other.read()?.from.port);
  argo.once('restore', () => argo.domain);

  await socket.send('hello', { host: 'web.argo', port: 7000 }, { signal });
  for await (const { from } of socket) await socket.send(from.name ?? '', from);
  for await (const [first] of argo.watchDomains({ signal })) is<number>()(first.domain);
  for (const row of argo.stats().connections) {
    if (row.kind === 'stream' && row.waits.includes('no-credit')) is<number>()(row.bytesUnsent);
  }
  subscribe('xen-argo.refuse', (message) => {
    is<string>()((message as DiagnosticsMessages['xen-argo.refuse']).cause);
  });

  // @ts-expect-error A name is written { name: 'web' }.
  argo.createSocket({ partner: ['web'] });
  // @ts-expect-error A server has no partner unless it is given one.
  argo.serve(web, { port: 80 });
  // @ts-expect-error A request handler is not a server.
  argo.serve(() => undefined, { port: 80, partner: 1 });
}
