import type { ConnectionRow, Peer } from '../stats';
import { Inquiry, isOpen, type Reply } from './inquiry';
import { commandOf, type Inspector, silence, type Silence } from './inspector';

export interface Listing {
  domain: number;
  connections: (ConnectionRow & { command: string })[];
  notAnswering: Silence[];
  /** Whether there may be processes that only root, or another user, can see. */
  partial: boolean;
}

const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null;
const isPeer = (value: unknown): boolean => isObject(value) && typeof value.domain === 'number';
const isListOf = (value: unknown, test: (item: unknown) => boolean): boolean =>
  Array.isArray(value) && value.every(test);
const isPlain = (value: unknown): boolean => !isObject(value);

/** Enough of a check that showing it cannot fail. It may come from another user's process. */
function isRow(row: unknown): boolean {
  if (!isObject(row)) return false;
  const { peer, waits, partners, follows, blockedOn, ...rest } = row;
  const isFlatPeer = (each: unknown): boolean =>
    isPeer(each) && Object.values(each!).every(isPlain);
  if (!Object.values(rest).every(isPlain)) return false;
  const hasPartners = isListOf(partners, isPlain) && isListOf(follows, isPlain);
  if (row.kind === 'server') return hasPartners;
  if (!isListOf(waits, isPlain)) return false;
  if (row.kind === 'stream') return peer === null || isFlatPeer(peer);
  return row.kind === 'datagram' && hasPartners && isListOf(blockedOn, isFlatPeer);
}

function rowsIn({ items, dropped }: Reply): ConnectionRow[] | undefined {
  try {
    const rows = items.map((item): unknown => JSON.parse(item.toString()));
    return dropped === 0 && rows.every(isRow) ? (rows as ConnectionRow[]) : undefined;
  } catch {
    return undefined;
  }
}

function peersOf(row: ConnectionRow): Peer[] {
  if (row.kind === 'datagram') return row.blockedOn;
  return row.kind === 'stream' && row.peer ? [row.peer] : [];
}

/** Asks all the processes at once, so that one that is silent holds up no other. */
export async function listConnections(inspector: Inspector, timeoutMs: number): Promise<Listing> {
  const inquiry = new Inquiry(inspector, timeoutMs);
  inquiry.search();
  const [names] = await Promise.all([inspector.names(), inquiry.settle(isOpen)]);
  inquiry.close();
  const connections: Listing['connections'] = [];
  const silent = new Map(inspector.doorless().map((each) => [each.pid, each]));
  for (const reply of inquiry.replies) {
    const { pid, state } = reply;
    // It has closed its handle, or ended.
    if (state === 'cut') continue;
    const rows = state === 'done' ? rowsIn(reply) : undefined;
    if (!rows) {
      const late = isOpen(reply) ? (inquiry.silenceOf(reply) ?? 'timeout') : 'bad-answer';
      silent.set(pid, silence(pid, state === 'too-many' ? state : late));
      continue;
    }
    const command = commandOf(pid);
    for (const row of rows) {
      // A program under the preload does not read the names.
      for (const peer of peersOf(row)) peer.name ??= names.get(peer.domain) ?? null;
      connections.push({ ...row, pid, command });
    }
  }
  const notAnswering = [...silent.values()].sort((a, b) => a.pid - b.pid);
  return { domain: inspector.domain, connections, notAnswering, partial: inquiry.isPartial };
}
