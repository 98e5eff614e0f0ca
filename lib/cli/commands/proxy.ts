import type { Command } from 'commander';

import type { Argo } from '../..';
import { addon } from '../../bundle';
import { addDialingOptions, domainsOption, integer, repeated, uint32 } from '../arguments';
import { UsageError } from '../arguments';
import { codeOf } from '../messages';
import { openArgo } from '../peers';
import { ADDRESS_FORMS, proxyAddress, tcpHost } from '../proxy/address';
import { plan, type Proxy, type Route, routes } from '../proxy/routes';
import { affordableConnections } from '../stdio/descriptors';
import { announceReady, takePassedSockets } from '../systemd';

/** At most: an Argo stream takes one only on the driver. */
const DESCRIPTORS_EACH = 2;

/** A size that cannot be had should stop us now, and not at the first client. */
async function tryRingSize(argo: Argo, ringSize: number): Promise<void> {
  const partner = argo.capabilities.rawOperations ? argo.domain : 0;
  try {
    await argo.createSocket({ partner, ringSize }).close();
  } catch (error) {
    // These are about that partner, and not about the size.
    if (!['EPERM', 'EACCES', 'ESRCH'].includes(codeOf(error) ?? '')) throw error;
  }
}

async function run(command: Command): Promise<void> {
  const proxy = { ...command.opts<Proxy>(), passed: takePassedSockets() };
  const all = routes(command.processedArgs as Partial<Route>, proxy);
  if (proxy.sourcePort !== undefined && !all.some(([, to]) => to.kind === 'argo')) {
    throw new UsageError('--source-port is for a target on Argo');
  }
  const starts = all.map((route) => plan(route, proxy));
  if (all.flat().some(({ kind }) => kind === 'argo')) proxy.argo = await openArgo(command);
  // Resets need it on every route, so its absence should stop us now.
  addon();
  if (proxy.argo && proxy.ringSize !== undefined) await tryRingSize(proxy.argo, proxy.ringSize);
  const affordable = affordableConnections(DESCRIPTORS_EACH * all.length);
  proxy.places = Math.min(proxy.maxConnections ?? Infinity, affordable);
  for (const start of starts) await start();
  announceReady();
}

export function define(command: Command): void {
  addDialingOptions(command)
    .description('forward between TCP, UDP, Unix sockets and Argo')
    .argument('[from]', `where to listen: ${ADDRESS_FORMS}`, proxyAddress)
    .argument('[to]', 'where to connect. HOST defaults to loopback, and DOMAIN to 0', proxyAddress)
    .option(
      '-p, --port <port>',
      'forward this TCP port to the same Argo port (default 80). With vsock-mux:PATH, forward ' +
        "the guest's calls to this port to PATH_PORT (repeatable)",
      repeated(uint32),
    )
    .option('--bind <host>', 'with -p: the address to listen on (default: loopback)', tcpHost)
    .addOption(
      domainsOption(
        'with -p or vsock-mux: the target (default 0). From Argo: who may connect, or "each" (repeatable)',
      ),
    )
    .option(
      '--max-connections <count>',
      'how many one listener may have at once (default: as the limit on open files allows)',
      integer(1, 1 << 20),
    )
    .option('--proxy-protocol', "tell the target who is calling, in HAProxy's PROXY protocol")
    .action(() => run(command));
}
