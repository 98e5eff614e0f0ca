// A client for xenstore, through Linux's device for it, which every domain has.
import { constants } from 'node:fs';

import { DOMID_FIRST_RESERVED } from '../../abi/constants';
import { ERRNO } from '../../abi/errno';
import { ArgoError, withoutStack } from '../../abi/errors';
import { scheduler, type Timer } from '../../loop/scheduler';
import type { File } from '../../native/addon';
import { addon } from '../../native/load';
import { adopt, check, closing } from '../../native/system';
import { retryFor } from '../../support/retry';
import {
  encodeRequest,
  protocolError,
  refusal,
  type Reply,
  ReplyParser,
  wordsOf,
  XENSTORE_PAYLOAD_MAX,
  XS_ERROR,
  XS_READ,
  XS_WATCH_EVENT,
} from './wire';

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

/** Turns what the device has to read into messages. */
class ReplyReader {
  private readonly parser = new ReplyParser();
  private readonly bytes = new Uint8Array(new ArrayBuffer(4 * XENSTORE_PAYLOAD_MAX));

  constructor(private readonly file: XenstoreFile) {}

  read(): Reply[] {
    const count = this.file.read(this.bytes);
    if (count === -ERRNO.EAGAIN) return [];
    check(count || -ERRNO.EPIPE, 'xenstore', `cannot read ${DEVICE}`);
    return this.parser.push(this.bytes.subarray(0, count));
  }
}

/** This domain's id, or undefined if xenstore does not tell at once. It blocks for that moment. */
export function readOwnId(): number | undefined {
  try {
    return closing(openXenbus(), (file) => {
      check(file.write(encodeRequest(XS_READ, 1, ['domid'])), 'xenstore', 'cannot ask');
      const reader = new ReplyReader(file);
      let reply: Reply | undefined;
      retryFor(OWN_ID_MS, () => (reply = reader.read()[0]) !== undefined);
      return reply?.type === XS_READ ? parseDomainId(reply.payload.toString()) : undefined;
    });
  } catch (error) {
    if (error instanceof ArgoError) return undefined;
    throw error;
  }
}

export function parseDomainId(text: string): number | undefined {
  const isId = /^(0|[1-9]\d{0,4})$/.test(text) && Number(text) < DOMID_FIRST_RESERVED;
  return isId ? Number(text) : undefined;
}

interface Request {
  readonly type: number;
  readonly words: readonly [subject: string, ...more: string[]];
  resolve(payload: Buffer): void;
  reject(error: Error): void;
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
  /** The first has been written, with `lastId`. */
  private readonly requests: Request[] = [];
  private readonly reader: ReplyReader;
  private lastId = 0;
  private silences = 0;
  private timer: Timer | undefined;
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
  request(type: number, ...words: Request['words']): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      if (this.failure) throw this.failure;
      if (this.requests.push({ type, words, resolve, reject }) === 1) this.sendNext();
    });
  }

  close(error: Error = withoutStack(() => new ArgoError('EBADF', 'xenstore'))): void {
    if (this.failure) return;
    this.failure = error;
    this.file.close();
    for (const request of this.requests.splice(0)) request.reject(error);
    this.stopWaiting();
  }

  private sendNext(): void {
    this.silences = 0;
    for (let request; (request = this.requests[0]); this.requests.shift()) {
      const { type, words } = request;
      this.lastId = (this.lastId % 0x7fffffff) + 1;
      try {
        check(
          this.file.write(encodeRequest(type, this.lastId, words, this.transaction)),
          'xenstore',
          words[0],
        );
        if (!this.timer) scheduler.hold(1);
        this.timer ??= scheduler.every(SILENCE_MS, this.noteSilence);
        return;
      } catch (error) {
        request.reject(error as Error);
      }
    }
    this.stopWaiting();
  }

  private stopWaiting(): void {
    if (!this.timer) return;
    this.timer.cancel();
    this.timer = undefined;
    scheduler.hold(-1);
  }

  private readonly receive = (status: number): void => {
    const fired = [];
    try {
      check(status, 'xenstore', `cannot watch ${DEVICE}`);
      for (const reply of this.reader.read()) {
        if (reply.type === XS_WATCH_EVENT) fired.push(wordsOf(reply.payload)[0] ?? '');
        else this.answer(reply);
      }
    } catch (error) {
      this.fail(error as Error);
      return;
    }
    for (const path of fired) this.onEvent(path);
  };

  private answer({ type, id, payload }: Reply): void {
    const [request] = this.requests;
    if (!request || id !== this.lastId || (type !== request.type && type !== XS_ERROR)) {
      throw protocolError('an answer to nothing that was asked');
    }
    this.requests.shift();
    if (type === XS_ERROR) request.reject(refusal(payload, request.words[0]));
    else request.resolve(payload);
    this.sendNext();
  }

  private readonly noteSilence = (): void => {
    if (++this.silences < MOST_SILENCES) return;
    this.fail(new ArgoError('ETIMEDOUT', 'xenstore', undefined, 'xenstore does not answer'));
  };

  private fail(error: Error): void {
    this.close(error);
    this.onFailure();
  }
}
