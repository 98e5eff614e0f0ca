import { type Command, Option } from 'commander';

import type { Peer, WaitCause } from '../..';
import { inspectionTools } from '../../bundle';
import type { Inquiry, Inspector, Listing, Silence } from '../../inspect/tools';
import { backendOptions, domain, duration, listOf, uint32, UsageError } from '../arguments';
import { printable } from '../messages';
import { answer, table } from '../stdio/output';

type Row = Listing['connections'][number];

const HEADINGS = 'PID COMMAND KIND STATE PORT PEER AGE SENT RECEIVED UNSENT UNREAD WAITS';
const MOST_PARTNERS_SHOWN = 8;
/** A process takes a request only up to a size. */
const MOST_FILTERS = 128;

const WAITS: Record<WaitCause, string> = {
  'no-credit': 'no credit: the peer is not reading',
  'peer-ring-full': "the peer's ring is full",
  'reader-paused': 'our reader is paused',
};

const SILENCES: Record<Silence['reason'], string> = {
  stopped: 'it is stopped',
  timeout: 'its event loop is busy or blocked',
  'no-door': 'it cannot be looked into',
  'too-many': 'too many commands are looking into it',
  'bad-answer': 'its answer made no sense',
};

export const PARTIAL = "Other users' processes are not shown. Run this as root to see them all.";

export function notAnswering({ pid, command, reason }: Silence): string {
  return printable(`process ${pid} (${command}) is not answering: ${SILENCES[reason]}`);
}

export function withInquiryOptions(command: Command): Command {
  const timeout = new Option('--timeout <seconds>', 'how long a process may take to answer');
  return command
    .option('-d, --domain <domain>', 'only with this peer. Repeatable', listOf(domain))
    .option('-p, --port <port>', 'only to or from this port. Repeatable', listOf(uint32))
    .option('-x, --exclude-port <port>', 'not to or from this port. Repeatable', listOf(uint32))
    .addOption(timeout.argParser(duration).default(2000, '2'));
}

export function openInspector(command: Command): Promise<Inspector> {
  const inquiry = command.opts<Inquiry>();
  const filters = [inquiry.domain, inquiry.port, inquiry.excludePort];
  if (filters.some((list) => list && list.length > MOST_FILTERS)) {
    throw new UsageError(`a filter takes at most ${MOST_FILTERS} domains, and as many ports`);
  }
  return inspectionTools().Inspector.open(backendOptions(command), inquiry);
}

function bytes(count: number | null): string {
  if (count === null) return '?';
  const power = [3, 2, 1].find((each) => count >= 10 * 1024 ** each) ?? 0;
  return `${Math.round(count / 1024 ** power)}${['', 'K', 'M', 'G'][power]!}`;
}

function age(ms: number): string {
  const units = { d: 864e5, h: 36e5, m: 6e4 };
  const [unit, size] = Object.entries(units).find(([, each]) => ms >= 2 * each) ?? ['s', 1000];
  return `${Math.floor(ms / size)}${unit}`;
}

function peerText({ domain, port, name }: Peer): string {
  return `${domain}:${port}${name === null ? '' : ` (${name})`}`;
}

function listText(items: (number | string)[]): string {
  const more = items.length > MOST_PARTNERS_SHOWN ? `,... (${items.length})` : '';
  return items.slice(0, MOST_PARTNERS_SHOWN).join(',') + more;
}

function partnersText({ partners, follows }: Exclude<Row, { kind: 'stream' }>): string {
  return `for ${listText(partners) || 'nobody'}${follows.length > 0 ? ` (${listText(follows)})` : ''}`;
}

function cells(row: Row): unknown[] {
  const peer = row.kind === 'stream' ? row.peer && peerText(row.peer) : partnersText(row);
  const { pid, command, kind, state, localPort, ageMs } = row;
  const start = [pid, command, kind, state, localPort ?? '-', peer ?? '-', age(ageMs)];
  if (row.kind === 'server') return [...start, '-', '-', '-', '-', '-'];
  const where = row.kind === 'datagram' ? `, at ${row.blockedOn.map(peerText).join(', ')}` : '';
  const waits = row.waits.map((cause) => WAITS[cause] + (cause === 'peer-ring-full' ? where : ''));
  const counts = [row.bytesSent, row.bytesReceived, row.bytesUnsent, row.bytesUnread];
  return [...start, ...counts.map(bytes), waits.join('; ') || '-'];
}

export function define(command: Command): void {
  withInquiryOptions(command)
    .description("list the streams, servers and sockets of xen-argo's processes in this domain")
    .option('--json', 'answer in JSON')
    .action(async ({ json }: { json?: boolean }) => {
      const inspector = await openInspector(command);
      const listing = await inspectionTools().listConnections(inspector);
      inspector.close();
      const rows = listing.connections.map((row) => cells(row).map((it) => printable(String(it))));
      const lines = rows.length > 0 ? table([HEADINGS.split(' '), ...rows]) : [];
      lines.push(...listing.notAnswering.map(notAnswering));
      if (listing.partial) lines.push(PARTIAL);
      answer(json, listing, lines.length > 0 ? lines : ['No connections.']);
    });
}
