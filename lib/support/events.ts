// Types for the events of sockets, servers and rings.
import type { Address } from '../abi/address';
import type { ErrorCode } from '../abi/errno';

/** What an `error` event carries. It is an ArgoError, unless it comes from Node. */
export interface CodedError extends Error {
  code: ErrorCode | (string & Record<never, never>);
  errno?: number;
  syscall?: string;
  address?: Address | undefined;
}

/** The type of on(), once() and their kin. `Events` has the arguments of each event. */
export type Subscribe<Events extends Record<keyof Events, unknown[]>, Emitter> = (<
  K extends keyof Events,
>(
  event: K,
  listener: (...args: Events[K]) => void,
) => Emitter) &
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as EventEmitter declares it
  ((event: string | symbol, listener: (...args: any[]) => void) => Emitter);
