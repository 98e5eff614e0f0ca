import { passes } from '../answer';
import type { ConnectionRow, DatagramRow, Peer, StreamRow } from '../stats';
import { commandOf, type Inspector, type Silence } from './inspector';

export interface Listing {
  domain: number;
  connections: (ConnectionRow & { command: string })[];
  notAnswering: Silence[];
  /** Whether there may be processes that only root, or another user, can see. */
  partial: boolean;
}

type Members = Omit<DatagramRow, 'kind' | 'state'> & Pick<StreamRow, 'peer'>;

function peersOf(row: ConnectionRow): Peer[] {
  if (row.kind === 'datagram') return row.blockedOn;
  return row.kind === 'stream' && row.peer !== null ? [row.peer] : [];
}

/** Throws where showing it could fail. It may come from another user's process. */
function parseRow(item: Buffer): ConnectionRow {
  const row = JSON.parse(item.toString()) as ConnectionRow;
  const { peer, blockedOn, waits, partners, follows, ...rest } = row as Partial<Members>;
  const lists = {
    server: [partners, follows],
    stream: [waits],
    datagram: [partners, follows, waits],
  }[row.kind];
  const values = [rest, peer ?? {}, ...(blockedOn ?? []), ...lists].flatMap((it): unknown[] =>
    Object.values(it!),
  );
  const isFlat = values.every((value) => value === null || typeof value !== 'object');
  const hasPeers = peersOf(row).every(({ domain }) => typeof domain === 'number');
  if (isFlat && hasPeers && lists.every(Array.isArray)) return row;
  throw new TypeError('that is no row');
}

export async function listConnections(inspector: Inspector): Promise<Listing> {
  const { backend, filter, replies, silences } = inspector;
  inspector.search();
  const [names] = await Promise.all([inspector.names(), inspector.settle(() => true)]);
  const connections: Listing['connections'] = [];
  // One that is cut has closed its handle, or ended.
  for (const { pid, items, dropped } of [...replies].filter(({ end }) => end === 'whole')) {
    const command = commandOf(pid);
    try {
      if (dropped > 0) throw new RangeError('rows are missing');
      for (const row of items.map(parseRow)) {
        const peers = peersOf(row);
        // A program under the preload does not read the names.
        for (const peer of peers) peer.name ??= names.get(peer.domain) ?? null;
        const partners = row.kind === 'stream' ? [] : row.partners;
        const domains = partners.includes('any') ? filter.domains : partners;
        const ports = [row.localPort, row.kind === 'stream' && row.peer?.port];
        if (passes(filter, [...domains, ...peers.map(({ domain }) => domain)], ports))
          connections.push({ ...row, pid, command });
      }
    } catch {
      inspector.report(pid, 'bad-answer');
    }
  }
  const notAnswering = [...silences.values()].sort((a, b) => a.pid - b.pid);
  return { domain: backend.domain, connections, notAnswering, partial: inspector.isPartial };
}
