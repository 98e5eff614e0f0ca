// A process answers in a deleted file of its own, which the command opens through /proc. The file is a
// ring, so the process never waits for the command, and what it has written outlasts it.
import { readSync, writeSync } from 'node:fs';

import type { File } from '../../native/addon';

export const VERSION = 1;

/** One line of JSON, written to a door. */
export interface Request {
  version: number;
  /** The end of the answer file's name. */
  token: string;
  /** When the command stops waiting for that file, as `Date.now()`. */
  until: number;
  /** Without it, the answer is the rows in JSON. With it, it is the records in records.ts. */
  capture?: Filter;
}

/** An empty list lets all pass. */
export interface Filter {
  domains: number[];
  ports: number[];
}

export const answerName = (token: string): string => `xen-argo-answer.${token}`;

/** How much a capture may fall behind, and the most that the rows of one handle may take. */
export const [CAPTURE_ROOM, ROWS_ROOM] = [8 << 20, 64 << 20];

/** Each side holds a lock on the file, which ends however that side does. */
export const [ASKER_LOCK, ANSWERER_LOCK] = [0, 1];

/** The process sets the first two, and the command the others. */
const COUNTERS = ['written', 'dropped', 'read', 'attached'] as const;
type Counter = (typeof COUNTERS)[number];
const HEADER_SIZE = 64;

/** Each counter is stored twice, so that a reader can tell when it has seen half of a write. */
const pair = new Float64Array(2);

export class AnswerFile {
  private readonly last = { written: 0, dropped: 0, read: 0, attached: 0 };

  constructor(
    readonly file: File,
    readonly room: number,
  ) {}

  /** It never goes down, whatever the other side has stored. */
  get(counter: Counter): number {
    const count = readSync(this.file.fd, pair, 0, 16, 16 * COUNTERS.indexOf(counter));
    const isWhole = count === 16 && pair[0] === pair[1] && Number.isSafeInteger(pair[0]);
    if (isWhole) this.last[counter] = Math.max(this.last[counter], pair[0]!);
    return this.last[counter];
  }

  set(counter: Counter, value: number): void {
    writeSync(this.file.fd, pair.fill(value), 0, 16, 16 * COUNTERS.indexOf(counter));
    this.last[counter] = value;
  }

  /** Adds all of the parts or none. False if there is no room, here or on the file system. */
  append(parts: readonly Uint8Array[]): boolean {
    const { last, room } = this;
    const end = parts.reduce((sum, { length }) => sum + length, last.written);
    if (end - last.read > room && end - this.get('read') > room) return false;
    try {
      let position = last.written;
      for (const part of parts) {
        if (!this.transfer(writeSync, part, position)) return false;
        position += part.length;
      }
      this.set('written', end);
      return true;
    } catch {
      return false;
    }
  }

  countDrops(count: number): void {
    this.set('dropped', this.last.dropped + count);
  }

  /** All that has been appended since the last call. Undefined if the file makes no sense. */
  take(): Buffer | undefined {
    const [from, to] = [this.last.read, this.get('written')];
    if (to - from > this.room) return undefined;
    const data = Buffer.allocUnsafe(to - from);
    if (!this.transfer(readSync, data, from)) return undefined;
    if (to > from) this.set('read', to);
    return data;
  }

  private transfer(
    move: (fd: number, data: Uint8Array, offset: number, length: number, at: number) => number,
    data: Uint8Array,
    position: number,
  ): boolean {
    for (let done = 0; done < data.length;) {
      const at = (position + done) % this.room;
      const length = Math.min(data.length - done, this.room - at);
      const count = move(this.file.fd, data, done, length, HEADER_SIZE + at);
      if (count === 0) return false;
      done += count;
    }
    return true;
  }
}
