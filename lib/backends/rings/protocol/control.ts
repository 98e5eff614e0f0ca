// How an end on the 'driver' backend and its peer tell an end from a cut. The driver's only close is RST,
// which drops what the reader has not read, and a stream has no room for a byte of ours. So the two send
// their counts in datagrams, and find each other by the client's port. See docs/internals/protocol.md.
import { struct, u32, u64 } from '../../../abi/struct';

/** The kinds of message. A frame's PING is one too. */
export const [HELLO, END, RESET, TAKEN] = [1, 2, 3, 4];
export const message = struct({ kind: u32, id: u32, fromPort: u32, toPort: u32, count: u64 });
export type ControlMessage = ReturnType<typeof message.decode>;

/** The top bytes of two ranges that are above the driver's random ports, and ours. */
const [FOR_FIXED_PORT, GROUPS] = [0xfa, 0xfb];
const FIRST_RANDOM_PORT = 0x80000000;
/** A group is a control port, and then the ports of its clients. */
export const GROUP_SIZE = 256;

export const groupPort = (group: number): number => GROUPS * 2 ** 24 + group * GROUP_SIZE;
export const isInGroup = (port: number): boolean => port >>> 24 === GROUPS;

/** Where a client with this port has its control port, if it is on the 'driver' backend. */
export function controlPortOf(port: number): number | undefined {
  if (isInGroup(port)) return port - (port % GROUP_SIZE);
  return port < FIRST_RANDOM_PORT ? FOR_FIXED_PORT * 2 ** 24 + (port % 2 ** 24) : undefined;
}
