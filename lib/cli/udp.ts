// What both directions of the proxy's UDP share.
import { readFileSync } from 'node:fs';

import { fromProc } from './descriptors';

/** A sender that has been silent for so long, both ways, is forgotten. */
export const IDLE_MS = 60_000;
/** The least that takes the largest UDP datagram. */
export const RING_SIZE = 65_552;

/** The UDP sockets of one IP version in this network namespace. */
export function udpSockets(family: 4 | 6): { port: number; inode: number }[] {
  const file = family === 4 ? '/proc/net/udp' : '/proc/net/udp6';
  const table = fromProc(() => readFileSync(file, 'latin1')) ?? '';
  const rows = table.matchAll(/^ *\d+: \w+:(\w{4})(?: +\S+){7} +(\d+)/gm);
  return Array.from(rows, ([, port, inode]) => ({
    port: parseInt(port!, 16),
    inode: Number(inode),
  }));
}
