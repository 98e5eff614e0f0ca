import { once } from 'node:events';
import net from 'node:net';

import type { Command } from 'commander';

import type { Argo, ArgoStream } from '..';
import { domainsOption, repeated, ringSizeOption, UsageError, waitOption } from './arguments';
import { complain, say } from './output';
import { destination, listen, openArgo, type PeerOptions } from './peers';
import { ADDRESS_FORMS, LOOPBACK, type ProxyAddress, proxyAddress, tcpPort } from './proxy-address';

interface ProxyOptions extends Pick<PeerOptions, 'domain' | 'wait' | 'ringSize'> {
  port?: number[];
  bind?: string;
}

type Side = net.Socket | ArgoStream;
type Route = [from: ProxyAddress, to: ProxyAddress];

const SOCKET_OPTIONS = { allowHalfOpen: true, noDelay: true };

/** Passes on data, a clean end as a clean end, and anything else as a reset where there is one. */
function forward(from: Side, to: Side): void {
  from.pipe(to);
  from.on('close', () => {
    const isTcp = to instanceof net.Socket && to.remotePort !== undefined;
    if (from.readableEnded) to.destroySoon();
    else if (to.writable)
      to.write('', () => (isTcp && !to.destroyed ? to.resetAndDestroy() : to.destroy()));
  });
}

function join(client: Side, server: Side): void {
  let connected = false;
  client.on('error', () => undefined);
  server.on('error', (error: Error) => {
    if (connected) return;
    complain(error);
    client.destroy();
  });
  const giveUp = (): unknown => server.destroy();
  client.once('close', giveUp);
  server.once('connect', () => {
    connected = true;
    client.off('close', giveUp);
    forward(client, server);
    forward(server, client);
  });
}

async function serve(
  [from, to]: Route,
  options: ProxyOptions,
  argo: Argo | undefined,
): Promise<void> {
  const { wait, ringSize } = options;
  const call = (): Side =>
    to.kind === 'argo'
      ? argo!.connect({
          domain: to.domain ?? 0,
          port: to.port,
          wait,
          ringSize,
          allowHalfOpen: true,
        })
      : net.connect({ ...to, ...SOCKET_OPTIONS });
  const onClient = (client: Side): void => {
    join(client, call());
  };

  if (from.kind === 'argo') {
    const domain =
      from.domain === undefined ? options.domain : [from.domain, ...(options.domain ?? [])];
    await listen(argo!.createServer({ allowHalfOpen: true }, onClient), {
      domain,
      port: from.port,
      ringSize,
    });
    return;
  }
  const server = net.createServer(SOCKET_OPTIONS, onClient);
  await once(server.listen(from), 'listening');
  server.on('error', complain);
  // Closing removes a Unix socket's file.
  process.on('exit', () => server.close());
  const bound = server.address()!;
  say(`listening on ${typeof bound === 'string' ? bound : bound.port}, pid=${process.pid}`);
}

function routes(
  from: ProxyAddress | undefined,
  to: ProxyAddress | undefined,
  options: ProxyOptions,
): Route[] {
  if (!from) {
    return (options.port ?? [80]).map((port) => [
      { kind: 'tcp', host: options.bind ?? LOOPBACK, port },
      { kind: 'argo', ...destination({ domain: options.domain ?? [0], port }) },
    ]);
  }
  if (!to) throw new UsageError(`say where to forward to: ${ADDRESS_FORMS}`);
  if (options.port ?? options.bind)
    throw new UsageError('give either -p and --bind, or FROM and TO');
  if (options.domain && from.kind !== 'argo') {
    throw new UsageError('here -d is for an Argo listener. Name the target as argo:DOMAIN:PORT');
  }
  return [[from, to]];
}

export function defineProxy(program: Command): void {
  program
    .command('proxy')
    .description('forward connections between TCP, Unix sockets and Argo')
    .argument('[from]', `where to listen: ${ADDRESS_FORMS}`, proxyAddress)
    .argument('[to]', 'where to connect. HOST defaults to loopback, and DOMAIN to 0', proxyAddress)
    .option(
      '-p, --port <port>',
      'forward this TCP port to the same Argo port (repeatable; default 80)',
      repeated(tcpPort),
    )
    .option('--bind <host>', 'with -p: the address to listen on (default: loopback)')
    .addOption(
      domainsOption(
        'with -p: the target (default 0). From Argo: one that may connect (repeatable)',
      ),
    )
    .addOption(waitOption('wait for an Argo target that is not up yet'))
    .addOption(ringSizeOption())
    .action(
      async (
        from: ProxyAddress | undefined,
        to: ProxyAddress | undefined,
        options: ProxyOptions,
        command: Command,
      ) => {
        const all = routes(from, to, options);
        const argo = all.flat().some(({ kind }) => kind === 'argo')
          ? await openArgo(command)
          : undefined;
        // A size that cannot be had should stop us now, and not at the first client.
        if (options.ringSize !== undefined)
          await argo?.createSocket({ partner: argo.domain, ringSize: options.ringSize }).close();
        for (const route of all) await serve(route, options, argo);
      },
    );
}
