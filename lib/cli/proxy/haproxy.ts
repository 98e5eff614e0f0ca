// Version 1 of HAProxy's PROXY protocol: one line that tells a server who its proxy's client is.
import { isIPv4 } from 'node:net';

import type { Side } from '../departures';

/** The line has room for 16 bits of a port, and a caller's Argo port has 32. */
function narrow(port: number): number {
  return port <= 0xffff ? port : 0x8000 | (port & 0x7fff);
}

/** Without the prefix that a socket for both families gives to IPv4, and without an IPv6 zone. */
function plain(address: string): string {
  return address.replace(/^::ffff:(?=\d+\.)|%.*/gi, '');
}

/** A domain is `1.0.0.N`. A client of a Unix socket has no address. */
export function proxyLine({ remoteAddress, remotePort, localAddress, localPort }: Side): string {
  if (remoteAddress === undefined || localAddress === undefined) return 'PROXY UNKNOWN\r\n';
  const [from, to] = [plain(remoteAddress), plain(localAddress)];
  const family = isIPv4(from) ? 'TCP4' : 'TCP6';
  return `PROXY ${family} ${from} ${to} ${narrow(remotePort!)} ${narrow(localPort!)}\r\n`;
}
