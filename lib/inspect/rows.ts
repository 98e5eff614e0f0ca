import type { Address } from '../abi/address';
import { XEN_ARGO_DOMID_ANY } from '../abi/constants';
import type { HeldRing } from '../backends/contract';
import { now } from '../support/clock';
import { unlessFailing } from '../support/failures';
import type { Activity } from './activity';
import type { InspectedSocket, InspectedStream } from './contract';
import type { ConnectionRow, DatagramRow, Peer, Stats, StreamRow, WaitCause } from './stats';

type Own<Row> = Omit<Row, 'pid' | 'ageMs'>;

/** Undefined if the domain's records cannot be read just now, which must not hide the rest. */
function ifReadable<T>({ backend }: Activity, read: () => T): T | undefined {
  return backend.lifetime.closed ? undefined : unlessFailing(read);
}

/** How much of a write that is under way has gone. */
export function sentOfWrite({ channel, writeSize }: InspectedStream): number {
  return channel?.unsent ? writeSize - channel.unsent : 0;
}

function stateOf(stream: InspectedStream): StreamRow['state'] {
  const hasPeerEnded = stream.peerEnd !== 'no';
  if (stream.isConnecting) return 'connecting';
  if (!stream.channel || (stream.hasEnded && hasPeerEnded)) return 'down';
  return stream.hasEnded ? 'read-only' : hasPeerEnded ? 'write-only' : 'open';
}

function streamRow(stream: InspectedStream, peer: Peer | null): Own<StreamRow> {
  const { channel, socket } = stream;
  const underWay = sentOfWrite(stream);
  const bytesUnread = stream.held.size + (socket?.readableLength ?? 0);
  const waits: WaitCause[] = channel?.obstacle ? [channel.obstacle] : [];
  if (bytesUnread > 0 && (!stream.isReading || socket?.readableFlowing !== true))
    waits.push('reader-paused');
  return {
    kind: 'stream',
    state: stateOf(stream),
    side: stream.isClient ? 'client' : 'server',
    localPort: stream.local?.port || null,
    peer,
    bytesSent: stream.sent + underWay + 0,
    bytesReceived: stream.received + 0,
    // Behind TLS or HTTP/2 the socket's own queue is empty.
    bytesUnsent: Math.max((socket?.writableLength ?? 0) - underWay, channel?.unsent ?? 0),
    bytesUnread,
    waits,
  };
}

function datagramRow(
  socket: InspectedSocket,
  rings: HeldRing[] | undefined,
  blockedOn: Peer[],
): Own<DatagramRow> {
  const { port, partners, follows, sent, received } = socket;
  const ids = new Set(partners.map((each) => (each === 'any' ? XEN_ARGO_DOMID_ANY : each)));
  const own = rings?.filter((ring) => ring.port === port && ids.has(ring.partner));
  const isSeen = own?.every(({ used }) => used !== null);
  const bytesUnread = isSeen ? own!.reduce((sum, { used }) => sum + used!, 0) : null;
  const waits: WaitCause[] = blockedOn.length > 0 ? ['peer-ring-full'] : [];
  if (!socket.isReading && (bytesUnread === null ? socket.isPaused : bytesUnread > 0))
    waits.push('reader-paused');
  return {
    kind: 'datagram',
    state: 'bound',
    localPort: port,
    partners,
    follows,
    messagesSent: sent.messages,
    messagesReceived: received.messages,
    bytesSent: sent.bytes + 0,
    bytesReceived: received.bytes + 0,
    bytesUnsent: socket.getSendQueueSize(),
    bytesUnread,
    waits,
    blockedOn,
  };
}

export function rowsOf(activity: Activity): ConnectionRow[] {
  const { backend, servers, sockets, streams } = activity;
  const time = now();
  const common = (since: number): Pick<ConnectionRow, 'pid' | 'ageMs'> => ({
    pid: process.pid,
    ageMs: Math.round(time - since),
  });
  const peerAt = ({ domain, port }: Address, name?: string): Peer => ({
    domain,
    port,
    name: name ?? backend.domains.last(domain)?.name ?? null,
  });
  const rings = sockets.size > 0 ? ifReadable(activity, () => backend.heldRings?.()) : undefined;

  const rows: ConnectionRow[] = [];
  for (const [{ partners, connections }, since] of servers) {
    if (!partners) continue;
    const { port: localPort, list, follows } = partners;
    const own = { localPort, partners: list, follows, streams: connections };
    rows.push({ kind: 'server', state: 'listening', ...own, ...common(since) });
  }
  for (const [stream, since] of streams) {
    const peer = stream.remote ? peerAt(stream.remote, stream.remoteName) : null;
    rows.push({ ...streamRow(stream, peer), ...common(since) });
  }
  for (const [socket, since] of sockets) {
    const blockedOn = socket.blockedRoutes().map((route) => peerAt(route));
    rows.push({ ...datagramRow(socket, rings, blockedOn), ...common(since) });
  }
  return rows;
}

export function statsOf(activity: Activity): Stats {
  const { backend } = activity;
  const total = (way: 'sent' | 'received', unit: 'bytes' | 'messages'): number => {
    let sum = activity[way][unit] + 0;
    for (const socket of activity.sockets.keys()) sum += socket[way][unit];
    if (unit === 'bytes') for (const stream of activity.streams.keys()) sum += stream[way];
    return sum;
  };
  const spare = ifReadable(activity, () => backend.spare?.());
  return {
    bytesSent: total('sent', 'bytes'),
    bytesReceived: total('received', 'bytes'),
    messagesSent: total('sent', 'messages'),
    messagesReceived: total('received', 'messages'),
    connects: activity.connects,
    accepts: activity.accepts,
    failedConnects: { ...activity.failedConnects },
    refusals: { ...activity.refusals },
    resets: { ...activity.resets },
    restores: activity.restores,
    hypercalls: backend.hypercalls ? { ...backend.hypercalls } : null,
    spare: spare
      ? { rings: spare.rings, pages: spare.pages < Infinity ? spare.pages : null }
      : null,
    connections: rowsOf(activity),
  };
}
