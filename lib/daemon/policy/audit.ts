// The audit trail: one line of JSON for each decision. docs/policy.md has the format.
import type { Writable } from 'node:stream';

import { toPartner } from '../../abi/address';
import { scheduler, type Timer } from '../../domain/scheduler';
import { now } from '../../support/clock';
import { AuditFile } from './audit-file';
import type { Caller } from './caller';
import type { Action } from './parse';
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

export interface AuditOptions {
  /** Hears when lines begin to be lost. They are counted, and the count is written when it can be. */
  onError?: (error: Error) => void;
  /** The size at which the file is set aside. */
  mostBytes?: number;
}

/** JSON leaves in some characters that end a line for other readers, or steer a terminal. */
function toLine(fields: object): string {
  const escape = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
  const text = JSON.stringify({ v: VERSION, time: new Date().toISOString(), ...fields });
  return `${text.replace(/[\x7f-\uffff]/g, escape)}\n`;
}

export class Audit {
  private readonly sink: AuditFile | Writable;
  /** For each allowance that has been drawn on: when it will be whole again. */
  private readonly wholeAt = new Map<string, number>();
  /** The decisions that have no line, by uid. Null stands for all further users. */
  private readonly omitted = new Map<number | null, { allowed: number; denied: number }>();
  private timer: Timer | undefined;
  private isFailing = false;
  private isClosed = false;

  /** @param to - A path, or a stream such as stderr. It throws if the path cannot be opened. */
  constructor(
    to: string | Writable,
    private readonly options: AuditOptions = {},
  ) {
    const { mostBytes = MOST_FILE_BYTES } = options;
    this.sink = typeof to === 'string' ? new AuditFile(to, mostBytes) : to;
  }

  /** Never throws. */
  record(caller: Caller, action: Action, port: number, subject: Subject, decision: Decision): void {
    if (this.isClosed) return;
    const { uid, pid, user } = caller;
    const { allowed, line, why } = decision;
    const isWritten =
      this.draw(`${uid} ${String(allowed)}`, subject.domain) &&
      this.write({
        verdict: allowed ? 'allow' : 'deny',
        user: user?.slice(0, LONGEST_NAME) ?? null,
        uid,
        pid,
        action,
        port,
        domain: toPartner(subject.domain),
        name: subject.name?.slice(0, LONGEST_NAME) ?? null,
        rule: line,
        why: allowed ? undefined : why,
      });
    if (!isWritten) this.omit(uid, allowed);
  }

  /** Opens the path again, as a log rotator expects after SIGHUP. Never throws. */
  reopen(): void {
    try {
      if (this.sink instanceof AuditFile && !this.isClosed) this.sink.reopen();
    } catch (error) {
      this.complain(error);
    }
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

  private write(fields: object): boolean {
    const { sink } = this;
    try {
      if (!(sink instanceof AuditFile) && sink.writableLength > MOST_UNWRITTEN_BYTES) {
        throw new Error('nothing reads it');
      }
      sink.write(toLine(fields));
      this.isFailing = false;
    } catch (error) {
      if (!this.isFailing) this.complain(error);
      this.isFailing = true;
    }
    return !this.isFailing;
  }

  private complain(cause: unknown): void {
    const message = `cannot write the audit trail: ${(cause as Error).message}`;
    this.options.onError?.(new Error(message, { cause }));
  }

  private omit(uid: number, allowed: boolean): void {
    const key = this.omitted.has(uid) || this.omitted.size < MOST_USERS_IN_SUMMARY ? uid : null;
    const counts = this.omitted.get(key) ?? { allowed: 0, denied: 0 };
    counts[allowed ? 'allowed' : 'denied']++;
    this.omitted.set(key, counts);
    this.timer ??= scheduler.every(SUMMARY_MS, this.summarise);
  }

  private readonly summarise = (): void => {
    for (const [uid, omitted] of this.omitted) {
      if (this.write({ uid, omitted })) this.omitted.delete(uid);
    }
    if (this.omitted.size > 0 && !this.isClosed) return;
    this.timer?.cancel();
    this.timer = undefined;
  };
}
