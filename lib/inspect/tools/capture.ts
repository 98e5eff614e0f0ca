// The records of all handles in a domain, also of those that open later, as a pcapng file.
import { STOP } from '../../daemon/wire/frames';
import type { DomainRecord } from '../../domains/contract';
import { now } from '../../support/clock';
import { decodeRecord } from '../records';
import { type Inspector, pause } from './inspector';
import { type Captured, Packets } from './packets';
import * as pcapng from './pcapng';

/** How often the records are written out while some come, and while none do. */
const [BUSY_MS, IDLE_MS] = [2, 20];
/** How often it looks for new doors, and for new names. */
const [SEARCH_MS, NAMES_MS] = [250, 5000];

export interface CaptureOutput {
  /** While this waits for a slow reader, the processes' buffers fill, and they drop and count. */
  write(data: Buffer): Promise<unknown>;
  /** The handles that were there at the start have answered, or are known not to. */
  onStarted(): void;
  /** Once for each process. */
  onAttached(pid: number): void;
  /** A process has gone without saying that all its records were sent. */
  onCut(pid: number): void;
}

/** Ends after `most` packets, or after the signal once the handles have sent what they still hold. */
export async function capture(
  inspector: Inspector,
  signal: AbortSignal,
  most: number,
  output: CaptureOutput,
): Promise<{ count: number; dropped: number }> {
  const { backend, filter, replies, connections } = inspector;
  const packets = new Packets();
  const attached = new Set<number>();
  /** Whom each id of the filter means: the first domain that is seen to have it. */
  const meant = new Map<number, DomainRecord | undefined>();
  let [count, dropped, searchAt, namesAt, isStopped] = [0, 0, 0, 0, false];

  function hasPassedOn(id: number): boolean {
    const [former, last] = [meant.get(id), backend.domains.last(id)];
    meant.set(id, former ? backend.domains.latest(former) : backend.domains.get(id));
    return !!former && meant.get(id)?.incarnation !== last?.incarnation;
  }

  /** What has been recorded since the last call, oldest first. */
  function take(): Captured[] {
    const all: Captured[] = [];
    for (const reply of replies) {
      const { pid, end, hasBegun, items } = reply;
      if (hasBegun && !attached.has(pid)) output.onAttached(pid);
      if (hasBegun) attached.add(pid);
      if (!end && (isStopped || !hasBegun)) inspector.report(pid, inspector.silenceOf(reply));
      try {
        for (const item of items.splice(0)) all.push({ ...decodeRecord(item), pid, source: reply });
      } catch {
        inspector.report(pid, 'bad-answer');
      }
      dropped += reply.dropped;
      reply.dropped = 0;
      if (end === 'cut' && hasBegun) output.onCut(pid);
      if (end) replies.delete(reply);
    }
    for (const connection of connections.values()) connection.resume();
    const others = filter.domains.filter(hasPassedOn);
    return all.filter((it) => !others.includes(it.remote.domain)).sort((a, b) => a.time - b.time);
  }

  filter.domains.forEach(hasPassedOn);
  await output.write(pcapng.fileHeader(backend.domain));
  inspector.search(filter);
  await inspector.settle(({ hasBegun }) => !hasBegun);
  output.onStarted();
  for (let isLast = false; !isLast && count < most;) {
    if (now() >= namesAt) {
      await output.write(packets.learn(await inspector.names()));
      namesAt = now() + NAMES_MS;
    }
    if (signal.aborted && !isStopped) {
      for (const connection of connections.values()) connection.send(STOP);
      isStopped = true;
    } else if (!isStopped && now() >= searchAt) {
      inspector.search(filter);
      searchAt = now() + SEARCH_MS;
    }
    isLast = isStopped && !inspector.awaits(({ hasBegun }) => hasBegun);
    const blocks = take().flatMap((record) => packets.of(record));
    if (blocks.length > 0) await output.write(Buffer.concat(blocks.slice(0, most - count)));
    count = Math.min(count + blocks.length, most);
    await pause(blocks.length > 0 ? BUSY_MS : IDLE_MS);
  }
  await output.write(pcapng.statisticsBlock(1000 * Date.now(), dropped));
  return { count, dropped };
}
