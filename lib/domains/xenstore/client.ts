// A client for xenstore, through Linux's device for it, which every domain has.
import { constants } from 'node:fs';

import { DOMID_FIRST_RESERVED } from '../../abi/constants';
import { ERRNO } from '../../abi/errno';
import { ArgoError, hasCode, withoutStack } from '../../abi/errors';
import { scheduler } from '../../loop/scheduler';
import type { File } from '../../native/addon';
import { addon } from '../../native/load';
import { adopt, check, closing } from '../../native/system';
import { retryFor } from '../../support/retry';
import * as xs from './wire';

const DEVICE = '/dev/xen/xenbus';
/** How often a silent xenstore is noted, and how many times. A blocked event loop so counts once. */
const [SILENCE_MS, MOST_SILENCES] = [1000, 5];
const OWN_ID_MS = 250;

/** What the client needs of the device. */
export type XenstoreFile = Pick<File, 'read' | 'write' | 'watch' | 'close'>;

export function openXenbus(): File {
  const fd = addon().open(DEVICE, constants.O_RDWR | constants.O_NONBLOCK);
  const isDenied = fd === -ERRNO.EACCES || fd === -ERRNO.EPERM;
  const why = isDenied ? `only root may open ${DEVICE}` : `cannot open ${DEVICE}`;
  return adopt(check(fd, 'xenstore', why));
}

interface Reply {
  readonly type: number;
  readonly id: number;
  readonly payload: Buffer;
}

/** Cuts what the device has to read into messages. It holds less than one message between calls. */
class ReplyReader {
  private readonly bytes = new Uint8Array(new ArrayBuffer(4 * xs.XENSTORE_PAYLOAD_MAX));
  private held = Buffer.alloc(0);

  constructor(private readonly file: XenstoreFile) {}

  /** After it has thrown, the connection is of no use. */
  *read(): Generator<Reply, void> {
    const count = this.file.read(this.bytes);
    if (count === -ERRNO.EAGAIN) return;
    check(count || -ERRNO.EPIPE, 'xenstore', `cannot read ${DEVICE}`);
    this.held = Buffer.concat([this.held, this.bytes.subarray(0, count)]);
    for (let { held } = this; held.length >= xs.xsd_sockmsg.size; held = this.held) {
      const { type, req_id: id, len } = xs.xsd_sockmsg.decode(held);
      if (len > xs.XENSTORE_PAYLOAD_MAX) throw xs.protocolError(`a message of ${len} bytes`);
      const end = xs.xsd_sockmsg.size + len;
      if (held.length < end) return;
      this.held = held.subarray(end);
      yield { type, id, payload: held.subarray(xs.xsd_sockmsg.size, end) };
    }
  }
}

/** This domain's id, or undefined if xenstore does not tell at once. It blocks for that moment. */
export function readOwnId(): number | undefined {
  try {
    return closing(openXenbus(), (file) => {
      check(file.write(xs.encodeRequest(xs.XS_READ, 1, ['domid'])), 'xenstore', 'cannot ask');
      const reader = new ReplyReader(file);
      let reply: Reply | undefined;
      retryFor(OWN_ID_MS, () => (reply = [...reader.read()][0]) !== undefined);
      return reply?.type === xs.XS_READ ? parseDomainId(reply.payload.toString()) : undefined;
    });
  } catch (error) {
    if (error instanceof ArgoError) return undefined;
    throw error;
  }
}

function parseDomainId(text: string): number | undefined {
  const isId = /^(0|[1-9]\d{0,4})$/.test(text) && Number(text) < DOMID_FIRST_RESERVED;
  return isId ? Number(text) : undefined;
}

/** The ids among these names, in order. */
export function idsIn(names: readonly string[]): number[] {
  return [...new Set(names.map(parseDomainId))]
    .filter((id) => id !== undefined)
    .sort((a, b) => a - b);
}

/**
 * One connection. Only a request that waits for its answer keeps the process alive.
 *
 * Requests go one at a time. Linux sends each later, from a buffer that the next write replaces, so
 * of two at once the first would be answered for the second's path.
 */
export class Xenstore {
  /** The transaction that requests belong to, or 0. Change it only while none is waiting. */
  transaction = 0;
  private readonly reader: ReplyReader;
  /** Resolves when all requests so far have been answered. */
  private idle: Promise<unknown> = Promise.resolve();
  /** The request that has been written, with `lastId`. */
  private asked:
    { type: number; resolve(reply: Reply): void; reject(error: Error): void } | undefined;
  private lastId = 0;
  private failure: Error | undefined;

  /**
   * @param onEvent - A watch has fired for this path.
   * @param onFailure - The connection has failed, and is closed.
   */
  constructor(
    private readonly file: XenstoreFile,
    private readonly onEvent: (path: string) => void,
    private readonly onFailure: () => void,
  ) {
    this.reader = new ReplyReader(file);
    const result = file.watch(this.receive);
    if (result < 0) file.close();
    check(result, 'xenstore', `cannot watch ${DEVICE}`);
  }

  /** Linux answers XS_WATCH and XS_UNWATCH only when xenstore has, so know that it is awake first. */
  request(type: number, subject: string, ...more: string[]): Promise<Buffer> {
    const answer = this.idle.then(() => this.ask(type, subject, more));
    this.idle = answer.catch(() => undefined);
    return answer;
  }

  /** As request(), but undefined if xenstore refuses with one of these errors. */
  unless(codes: string[], ...what: Parameters<Xenstore['request']>): Promise<Buffer | undefined> {
    return this.request(...what).catch((error: unknown) => {
      if (hasCode(error, ...codes)) return undefined;
      throw error;
    });
  }

  close(error: Error = withoutStack(() => new ArgoError('EBADF', 'xenstore'))): void {
    if (this.failure) return;
    this.failure = error;
    this.file.close();
    this.asked?.reject(error);
  }

  private async ask(type: number, subject: string, more: string[]): Promise<Buffer> {
    if (this.failure) throw this.failure;
    this.lastId = (this.lastId % 0x7fffffff) + 1;
    const request = xs.encodeRequest(type, this.lastId, [subject, ...more], this.transaction);
    check(this.file.write(request), 'xenstore', subject);
    let silences = 0;
    const timer = scheduler.every(SILENCE_MS, () => {
      if (++silences < MOST_SILENCES) return;
      this.fail(new ArgoError('ETIMEDOUT', 'xenstore', undefined, 'xenstore does not answer'));
    });
    scheduler.hold(1);
    try {
      const reply = await new Promise<Reply>((resolve, reject) => {
        this.asked = { type, resolve, reject };
      });
      if (reply.type === xs.XS_ERROR) throw xs.refusal(reply.payload, subject);
      return reply.payload;
    } finally {
      timer.cancel();
      scheduler.hold(-1);
    }
  }

  private readonly receive = (status: number): void => {
    const fired = [];
    try {
      check(status, 'xenstore', `cannot watch ${DEVICE}`);
      for (const reply of this.reader.read()) {
        if (reply.type === xs.XS_WATCH_EVENT) fired.push(xs.wordsOf(reply.payload)[0] ?? '');
        else this.answer(reply);
      }
    } catch (error) {
      this.fail(error as Error);
      return;
    }
    for (const path of fired) this.onEvent(path);
  };

  private answer(reply: Reply): void {
    const { asked } = this;
    if (!asked || reply.id !== this.lastId || ![asked.type, xs.XS_ERROR].includes(reply.type))
      throw xs.protocolError('an answer to nothing that was asked');
    this.asked = undefined;
    asked.resolve(reply);
  }

  private fail(error: Error): void {
    this.close(error);
    this.onFailure();
  }
}
