import { now } from '../../support/clock';
import { ANSWERER_LOCK, AnswerFile, type Filter } from './answer-file';
import { type Inspector, silence, type Silence } from './inspector';
import type { OpenFile } from './processes';
import { type CaptureRecord, decodeRecords } from './records';

/** How often /proc is searched for new processes. A search takes at most a twentieth of the time. */
const [SEARCH_MS, SEARCH_SHARE] = [250, 20];

export interface CaptureEvents {
  onAttached(pid: number): void;
  /** Once for each process. It is tried again all the same. */
  onSilence(silence: Silence): void;
}

export type Captured = CaptureRecord & {
  pid: number;
  /** The same for all records of one handle. */
  source: object;
};

/** The records of all handles in a domain, also of those that open later. */
export class Capture {
  /** By the door's name. An answer is undefined while it is awaited. */
  private readonly doors = new Map<string, { door: OpenFile; answer?: AnswerFile }>();
  private readonly reported = new Set<number>();
  private droppedBefore = 0;
  private nextSearch = 0;
  private isClosed = false;

  constructor(
    private readonly inspector: Inspector,
    private readonly filter: Filter,
    private readonly timeoutMs: number,
    private readonly events: CaptureEvents,
  ) {}

  /** How many records the processes had no room for. */
  get dropped(): number {
    let sum = this.droppedBefore;
    for (const { answer } of this.doors.values()) sum += answer?.get('dropped') ?? 0;
    return sum;
  }

  /** Attaches to the handles that are new, if it is time to look. Resolves when they have answered. */
  async search(): Promise<void> {
    const start = now();
    if (start < this.nextSearch) return;
    const { doors, doorless } = this.inspector.survey();
    this.nextSearch = now() + Math.max(SEARCH_MS, (now() - start) * SEARCH_SHARE);
    for (const each of doorless) this.report(each);
    await Promise.all(doors.map((door) => this.attach(door)));
  }

  /** What has been recorded since the last call, oldest first. */
  take(): Captured[] {
    const all: Captured[] = [];
    for (const [key, { door, answer }] of this.doors) {
      if (!answer) continue;
      // Asked first, so that a process's last records are not missed.
      const isLive = answer.file.testLock(ANSWERER_LOCK) === 1;
      const bytes = answer.take();
      const records = bytes && decodeRecords(bytes);
      for (const record of records ?? []) all.push({ ...record, pid: door.pid, source: answer });
      if (records && isLive) continue;
      if (!records) this.report(silence(door.pid, 'bad-answer'));
      this.droppedBefore += answer.get('dropped');
      answer.file.close();
      this.doors.delete(key);
    }
    return all.sort((a, b) => a.time - b.time);
  }

  close(): void {
    this.isClosed = true;
    this.droppedBefore = this.dropped;
    for (const { answer } of this.doors.values()) answer?.file.close();
    this.doors.clear();
  }

  private async attach(door: OpenFile): Promise<void> {
    // A restore gives a handle a new door, whose name ends as the old one's did.
    const key = `${door.pid} ${door.target.split('.').at(-1)!}`;
    if (this.doors.has(key)) return;
    this.doors.set(key, { door });
    const answer = await this.inspector.ask(door, this.timeoutMs, this.filter);
    if (answer instanceof AnswerFile) {
      if (this.isClosed) answer.file.close();
      else this.doors.set(key, { door, answer });
      this.events.onAttached(door.pid);
    } else {
      this.doors.delete(key);
      if (answer) this.report(answer);
    }
  }

  private report(silent: Silence): void {
    if (!this.reported.has(silent.pid)) this.events.onSilence(silent);
    this.reported.add(silent.pid);
  }
}
