import type { RingContext } from '../context';
import type { Route } from '../hypervisor/contract';
import { controlPortOf, HELLO, message } from '../protocol/control';
import { DATAGRAM_TYPE } from '../protocol/frames';

/** Sends a control message, and returns its size or -errno. A control port always has room. */
export type Tell = (kind: number, count: number | bigint) => number;

/** Greets a client without the extensions. Undefined unless it is on the 'driver' backend. */
export function pair(context: RingContext, stream: Route, id: number): Tell | undefined {
  const port = controlPortOf(stream.port);
  if (port === undefined) return undefined;
  const route = { ...stream, port, type: DATAGRAM_TYPE };
  const names = { id: id >>> 0, fromPort: stream.fromPort, toPort: stream.port };
  const tell: Tell = (kind, count) =>
    context.hypervisor.sendv(route, [message.encode({ ...names, kind, count: BigInt(count) })]);
  // Sending to a ring that is not there would be logged by Xen.
  return context.probe(route).exists && tell(HELLO, 0) > 0 ? tell : undefined;
}
