// The audit trail: one line of JSON for each event. docs/policy.md has the format.
import type { Writable } from 'node:stream';

import { toPartner } from '../../abi/address';
import { scheduler, type Timer } from '../../loop/scheduler';
import { now } from '../../support/clock';
import { ascii } from '../../support/text';
import { AuditFile } from './audit-file';
import type { Caller } from './caller';
import type { Decision, Subject } from './policy';

const VERSION = 1;
const MOST_FILE_BYTES = 32 << 20;
const MOST_UNWRITTEN_BYTES = 1 << 20;
const LONGEST_NAME = 255;
const SUMMARY_MS = 5000;
const MOST_USERS_IN_SUMMARY = 32;
const MOST_ALLOWANCES = 10_000;

interface Limit {
  readonly atOnce: number;
  readonly eachSecond: number;
}

/** Each is narrower than the next, so that one guest's flood hides no other's lines, nor one user's. */
const FOR_ONE_DOMAIN: Limit = { atOnce: 1000, eachSecond: 10 };
const FOR_ONE_USER: Limit = { atOnce: 5000, eachSecond: 30 };
const FOR_ALL: Limit = { atOnce: 20_000, eachSecond: 100 };

interface Counts {
  allowed: number;
  denied: number;
}

export interface AuditOptions {
  /** Hears when lines begin to be lost. They are counted, and the count is written when it can be. */
  onError?: (error: Error) => void;
  /** The size at which the file is set aside. */
  mostBytes?: number;
}

/** JSON leaves in some characters that end a line for other readers, or steer a terminal. */
function toLine(fields: object): string {
  return `${ascii(JSON.stringify({ v: VERSION, time: new Date().toISOString(), ...fields }))}\n`;
}

export class Audit {
  private readonly sink: AuditFile | Writable;
  /** For each allowance that has been drawn on: when it will be whole again. */
  private readonly wholeAt = new Map<string, number>();
  /** The decisions that have no line, by uid. Null stands for all further users. */
  private readonly omitted = new Map<number | null, Counts>();
  private timer: Timer | undefined;
  private isFailing = false;
  private isClosed = false;

  /** @param to - A path, or a stream such as stderr. It throws if the path cannot be opened. */
  constructor(
    to: string | Writable,
    private readonly options: AuditOptions = {},
  ) {
    const { mostBytes = MOST_FILE_BYTES } = options;
    this.sink =
      typeof to === 'string' ? new AuditFile(to, mostBytes, this.complain.bind(this)) : to;
  }

  /** Never throws. Without a caller, it is about a guest's call that no user could have taken. */
  record(caller: Caller | undefined, subject: Subject, decision: Decision, details?: object): void {
    if (this.isClosed) return;
    const { uid = null, pid = null, owner = 'guests', user } = caller ?? {};
    const { action, port = null, allowed, file, line, why } = decision;
    const omit = (): void => {
      this.omit(uid, { allowed: Number(allowed), denied: Number(!allowed) });
    };
    const fields = {
      verdict: allowed ? 'allow' : 'deny',
      user: user?.slice(0, LONGEST_NAME) ?? null,
      uid,
      pid,
      action,
      port,
      domain: toPartner(subject.domain),
      name: subject.name?.slice(0, LONGEST_NAME) ?? null,
      file,
      rule: line,
      ...details,
      why: allowed ? undefined : why,
    };
    // Ends are counted apart, or they would halve the calls that get a line.
    const kind = [owner, allowed, 'durationMs' in fields].join();
    if (this.draw(kind, subject.domain)) this.write(fields, omit);
    else omit();
  }

  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.summarise();
    if (this.sink instanceof AuditFile) this.sink.close();
  }

  /** Takes one line from each allowance concerned, unless one of them is used up. */
  private draw(user: string, domain: number): boolean {
    const time = now();
    const limits = { [`${user} ${domain}`]: FOR_ONE_DOMAIN, [user]: FOR_ONE_USER, all: FOR_ALL };
    const after = new Map<string, number>();
    for (const [key, { atOnce, eachSecond }] of Object.entries(limits)) {
      const owed = Math.max((this.wholeAt.get(key) ?? 0) - time, 0) + 1000 / eachSecond;
      if (owed > (atOnce * 1000) / eachSecond) return false;
      after.set(key, time + owed);
    }
    if (this.wholeAt.size > MOST_ALLOWANCES) {
      for (const [key, at] of this.wholeAt) if (at <= time) this.wholeAt.delete(key);
    }
    for (const [key, at] of after) this.wholeAt.set(key, at);
    return true;
  }

  private write(fields: object, onLost: () => void): void {
    const { sink } = this;
    const onDone = (error?: unknown): void => {
      if (error && !this.isFailing) this.complain('write', error);
      this.isFailing = !!error;
      if (error) onLost();
    };
    try {
      if (sink instanceof AuditFile) {
        sink.write(toLine(fields));
        onDone();
      } else if (sink.writableLength <= MOST_UNWRITTEN_BYTES) sink.write(toLine(fields), onDone);
      else onDone(new Error('nothing reads it'));
    } catch (error) {
      onDone(error);
    }
  }

  private complain(what: string, cause: unknown): void {
    const message = `cannot ${what} the audit trail: ${(cause as Error).message}`;
    this.options.onError?.(new Error(message, { cause }));
  }

  private omit(uid: number | null, more: Counts): void {
    const key = this.omitted.has(uid) || this.omitted.size < MOST_USERS_IN_SUMMARY ? uid : null;
    const { allowed = 0, denied = 0 } = this.omitted.get(key) ?? {};
    this.omitted.set(key, { allowed: allowed + more.allowed, denied: denied + more.denied });
    if (!this.isClosed) this.timer ??= scheduler.every(SUMMARY_MS, this.summarise);
  }

  private readonly summarise = (): void => {
    this.timer?.cancel();
    this.timer = undefined;
    for (const [uid, omitted] of [...this.omitted]) {
      this.omitted.delete(uid);
      this.write({ uid, omitted }, this.omit.bind(this, uid, omitted));
    }
  };
}
