import type { ConnectionRow, Peer } from '../stats';
import { AnswerFile } from './answer-file';
import { type Inspector, silence, type Silence } from './inspector';
import { commandOf } from './processes';

export interface Listing {
  domain: number;
  connections: (ConnectionRow & { command: string })[];
  notAnswering: Silence[];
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

function rowsIn(answer: AnswerFile): ConnectionRow[] | undefined {
  try {
    const rows: unknown = JSON.parse(String(answer.take()));
    return isListOf(rows, isRow) ? (rows as ConnectionRow[]) : undefined;
  } catch {
    return undefined;
  } finally {
    answer.file.close();
  }
}

function peersOf(row: ConnectionRow): Peer[] {
  if (row.kind === 'datagram') return row.blockedOn;
  return row.kind === 'stream' && row.peer ? [row.peer] : [];
}

/** Asks all the processes at once, so that one that is silent holds up no other. */
export async function listConnections(inspector: Inspector, timeoutMs: number): Promise<Listing> {
  const { doors, doorless } = inspector.survey();
  const [names, answers] = await Promise.all([
    inspector.names(),
    Promise.all(doors.map((door) => inspector.ask(door, timeoutMs))),
  ]);
  const connections: Listing['connections'] = [];
  const silent = new Map(doorless.map((each) => [each.pid, each]));
  for (const [i, answer] of answers.entries()) {
    const { pid } = doors[i]!;
    const rows =
      answer instanceof AnswerFile ? (rowsIn(answer) ?? silence(pid, 'bad-answer')) : answer;
    if (!Array.isArray(rows)) {
      if (rows) silent.set(pid, rows);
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
  return { domain: inspector.domain, connections, notAnswering };
}
