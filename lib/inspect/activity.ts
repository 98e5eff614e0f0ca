import { type Channel, channel } from 'node:diagnostics_channel';

import type { Address } from '../abi/address';
import type { Backend } from '../backends/contract';
import type { Lease } from '../loop/lifetime';
import { nextTick } from '../loop/scheduler';
import { now } from '../support/clock';
import { ZERO_AS_DOUBLE } from '../support/totals';
import type { Source } from './answer';
import type { Answerer } from './answering';
import type { InspectedServer, InspectedSocket, InspectedStream } from './contract';
import type { RefusalCause, Tally } from './contract';
import { Door } from './door';
import type { Recorder } from './recorder';
import type * as toolsPart from './tools';

// eslint-disable-next-line @typescript-eslint/no-require-imports -- it runs only when somebody looks
export const tools = (): typeof toolsPart => require('./tools') as typeof toolsPart;

const CONNECT = channel('xen-argo.connect');
const CONNECT_FAILED = channel('xen-argo.connectFailed');
const ACCEPT = channel('xen-argo.accept');
const REFUSE = channel('xen-argo.refuse');
const CLOSE = channel('xen-argo.close');

export const newTally = (): Tally => ({ messages: 0, bytes: ZERO_AS_DOUBLE });

const codeOf = (error: Error): string => (error as NodeJS.ErrnoException).code ?? 'UNKNOWN';

function count(causes: Record<string, number>, cause: string): void {
  causes[cause] = (causes[cause] ?? 0) + 1;
}

/** In a tick, so that a subscriber never runs in the middle of our own work. */
function publish(to: Channel, message: () => object): void {
  nextTick(() => {
    to.publish(message());
  });
}

function announce(to: Channel, stream: InspectedStream, more?: object): void {
  const { local, remote, remoteName } = stream;
  // An accepted stream may get its socket only after this call.
  publish(to, () => ({ socket: stream.socket, local, remote, remoteName, ...more }));
}

/** The sockets of one backend report here. This and the door are all that runs while nobody looks. */
export class Activity {
  /** What is open, with the time at which each was made. */
  readonly streams = new Map<InspectedStream, number>();
  readonly servers = new Map<InspectedServer, number>();
  readonly sockets = new Map<InspectedSocket, number>();
  /** In the daemon: the handles that it asks on a command's behalf. */
  readonly clients = new Set<Source>();
  /** Set while a capture runs. */
  tap: Recorder | undefined;

  connects = 0;
  accepts = 0;
  restores = 0;
  readonly failedConnects: Record<string, number> = {};
  readonly refusals: Record<string, number> = {};
  readonly resets: Record<string, number> = {};
  /** What the streams and sockets that have closed had carried. */
  readonly sent = newTally();
  readonly received = newTally();

  private door: Door | undefined;
  private madeAnswerer: Answerer | undefined;
  private readonly lease: Lease;
  private isAbandoned = false;

  constructor(readonly backend: Backend) {
    this.lease = backend.lifetime.lease(this.close.bind(this));
    this.lease.setRef(false);
    if (backend.acceptLooks) {
      backend.acceptLooks({
        onFrame: (frame, output) => {
          this.answerer.onRelayed(frame, output);
        },
        onLost: (output) => this.madeAnswerer?.close(output),
      });
      // Node's permission model would let the addon make a file that we may not delete.
    } else if (backend.crossProcess && !('permission' in process)) {
      this.door = new Door(backend, (fd) => {
        this.answerer.accept(fd);
      });
      this.door.open();
    }
    backend.onRestored(() => {
      this.restores++;
      this.door?.open();
    });
  }

  get answerer(): Answerer {
    return (this.madeAnswerer ??= new (tools().Answerer)(this));
  }

  /** In the daemon: a client can be asked from now on, or no longer. */
  setClient(client: Source, isThere: boolean): void {
    if (this.clients.has(client) === isThere) return;
    if (isThere) this.clients.add(client);
    else this.clients.delete(client);
    this.madeAnswerer?.onClient(client, isThere);
  }

  opened(stream: InspectedStream): void {
    if (stream.isClient) this.connects++;
    else this.accepts++;
    this.tap?.onOpen(stream);
  }

  /** The stream has its peer's name, and the program is about to hear of it. */
  established(stream: InspectedStream): void {
    const to = stream.isClient ? CONNECT : ACCEPT;
    if (to.hasSubscribers) announce(to, stream);
  }

  connectFailed(stream: InspectedStream, error: Error): void {
    count(this.failedConnects, codeOf(error));
    if (CONNECT_FAILED.hasSubscribers) announce(CONNECT_FAILED, stream, { error });
  }

  refused(local: Address, remote: Address, remoteName: unknown, cause: RefusalCause): void {
    count(this.refusals, cause);
    this.tap?.onRefused(local, remote, false, cause);
    if (REFUSE.hasSubscribers) publish(REFUSE, () => ({ local, remote, remoteName, cause }));
  }

  /** @param reset - What cut the stream short, if anything did. */
  closed(stream: InspectedStream, reset: Error | 'destroyed' | undefined): void {
    if (!this.streams.delete(stream) || stream.isConnecting) return;
    const { sent, received } = stream;
    this.sent.bytes += sent;
    this.received.bytes += received;
    const cause = typeof reset === 'object' ? codeOf(reset) : reset;
    if (cause) count(this.resets, cause);
    if (!CLOSE.hasSubscribers) return;
    announce(CLOSE, stream, { bytesSent: sent + 0, bytesReceived: received + 0, reset: cause });
  }

  socketOpened(socket: InspectedSocket): void {
    this.sockets.set(socket, now());
  }

  socketClosed(socket: InspectedSocket): void {
    this.sockets.delete(socket);
    for (const way of ['sent', 'received'] as const) {
      this[way].messages += socket[way].messages;
      this[way].bytes += socket[way].bytes;
    }
    if (this.isAbandoned) this.abandon();
  }

  /** For when the handle has been garbage collected, which only a datagram socket can outlast. */
  abandon(): void {
    this.isAbandoned = true;
    if (this.sockets.size === 0) this.close();
  }

  private close(): void {
    this.door?.close();
    this.door = undefined;
    this.madeAnswerer?.close();
    this.lease.end();
  }
}

const activities = new WeakMap<Backend, Activity>();

export function activityOf(backend: Backend): Activity {
  let activity = activities.get(backend);
  if (!activity) activities.set(backend, (activity = new Activity(backend)));
  return activity;
}
