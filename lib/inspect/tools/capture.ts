import { now } from '../../support/clock';
import type { Filter } from '../contract';
import { Inquiry, isOpen, type Reply } from './inquiry';
import { type Inspector, silence, type Silence } from './inspector';
import { type CaptureRecord, decodeRecord } from './records';

/** How often it looks for new doors. */
const SEARCH_MS = 250;

export interface CaptureEvents {
  onAttached(pid: number): void;
  /** Once for each process. It is still attached to if it answers later. */
  onSilence(silence: Silence): void;
  /** A process has gone without saying that all its records were sent. */
  onCut(pid: number): void;
}

export type Captured = CaptureRecord & {
  pid: number;
  /** The same for all records of one handle. */
  source: object;
};

/** The records of all handles in a domain, also of those that open later. */
export class Capture {
  private readonly inquiry: Inquiry;
  private readonly attached = new WeakSet<Reply>();
  private readonly reported = new Set<number>();
  private droppedBefore = 0;
  private nextSearch = 0;
  private isStopped = false;

  constructor(
    private readonly inspector: Inspector,
    filter: Filter,
    timeoutMs: number,
    private readonly events: CaptureEvents,
  ) {
    this.inquiry = new Inquiry(inspector, timeoutMs, filter);
  }

  /** How many records the processes had no room for. */
  get dropped(): number {
    return [...this.inquiry.replies].reduce(
      (sum, { dropped }) => sum + dropped,
      this.droppedBefore,
    );
  }

  get isPartial(): boolean {
    return this.inquiry.isPartial;
  }

  /** Resolves when the handles that are there now have answered, or are known not to. */
  async start(): Promise<void> {
    this.search();
    await this.inquiry.settle(({ state }) => state === 'asked');
    for (const reply of this.inquiry.replies) this.review(reply);
  }

  /** Has the handles send what they still hold. Go on calling take() until `isOver`. */
  stop(): void {
    if (!this.isStopped) this.inquiry.stop();
    this.isStopped = true;
  }

  /** Whether the next take() has the last records. */
  get isOver(): boolean {
    const isAwaited = (reply: Reply): boolean => reply.state === 'answering';
    return this.isStopped && !this.inquiry.awaits(isAwaited);
  }

  /** What has been recorded since the last call, oldest first. */
  take(): Captured[] {
    const all: Captured[] = [];
    for (const reply of this.inquiry.replies) {
      this.review(reply);
      for (const item of reply.items.splice(0)) {
        const record = decodeRecord(item);
        if (record) all.push({ ...record, pid: reply.pid, source: reply });
        else this.report(reply.pid, 'bad-answer');
      }
      if (isOpen(reply)) continue;
      if (reply.state === 'cut' && this.attached.has(reply)) this.events.onCut(reply.pid);
      this.droppedBefore += reply.dropped;
      this.inquiry.replies.delete(reply);
    }
    this.inquiry.resume();
    if (!this.isStopped && now() >= this.nextSearch) this.search();
    return all.sort((a, b) => a.time - b.time);
  }

  private search(): void {
    this.inquiry.search();
    for (const { pid, reason } of this.inspector.doorless()) this.report(pid, reason);
    this.nextSearch = now() + SEARCH_MS;
  }

  private review(reply: Reply): void {
    const { pid, state } = reply;
    if ((state === 'answering' || reply.items.length > 0) && !this.attached.has(reply)) {
      this.attached.add(reply);
      this.events.onAttached(pid);
    }
    if (state === 'bad-answer' || state === 'too-many') this.report(pid, state);
    else if ((this.isStopped ? isOpen(reply) : state === 'asked') && !this.reported.has(pid)) {
      this.report(pid, this.inquiry.silenceOf(reply));
    }
  }

  private report(pid: number, reason: Silence['reason'] | undefined): void {
    if (!reason || this.reported.has(pid)) return;
    this.reported.add(pid);
    this.events.onSilence(silence(pid, reason));
  }
}
