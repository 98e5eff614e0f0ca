import { ERRNO } from '../../../../abi/errno';
import { MAX_WAITING_DOMAINS } from '../../../../abi/limits';
import {
  footprint,
  isValidPointer,
  maxPayload,
  MESSAGE_HEADER_SIZE,
  RING_HEADER_SIZE,
  RX_WORD,
  sanitizeRx,
  TX_WORD,
  usedBytes,
} from '../../../../abi/ring-math';
import type { Route } from '../contract';
import type { Roster } from '../shared/roster';
import { WordLock } from './word-lock';

// A ring's file starts with what Xen keeps to itself. The xen_argo_ring follows.
const [LOCK, HAS_WAITERS, UNREGISTERED, WAITERS] = [0, 1, 2, 16];
const WAITERS_END = WAITERS + 2 * MAX_WAITING_DOMAINS;
const PRIVATE_SIZE = 512;
const RX = PRIVATE_SIZE / 4 + RX_WORD;
const TX = PRIVATE_SIZE / 4 + TX_WORD;
const DATA = PRIVATE_SIZE + RING_HEADER_SIZE;

/** How long a sender waits for another that is in the middle of a copy. */
const TIMEOUT_MS = 250;

export function ringFileSize(size: number): number {
  return DATA + size;
}

/**
 * One ring, from the hypervisor's side. Readers take no lock. Senders copy behind tx_ptr and move
 * it last, so one that is killed leaves nothing to be seen.
 */
export class SharedRing {
  readonly size: number;
  private readonly words: Int32Array;
  private readonly bytes: Uint8Array;
  private readonly mutex: WordLock;
  // Valid from begin() to commit().
  private tx = 0;
  private free = 0;

  constructor(
    readonly buffer: ArrayBuffer,
    roster: Roster,
  ) {
    this.size = buffer.byteLength - DATA;
    this.words = new Int32Array(buffer, 0, buffer.byteLength >> 2);
    this.bytes = new Uint8Array(buffer);
    this.mutex = new WordLock(roster, this.words, LOCK);
  }

  /** What the owner sees. */
  get memory(): Uint8Array {
    return this.bytes.subarray(PRIVATE_SIZE);
  }

  get used(): number {
    const rx = sanitizeRx(this.size, Atomics.load(this.words, RX));
    return usedBytes(this.size, rx, Atomics.load(this.words, TX));
  }

  /** The largest payload that would fit now. */
  get space(): number {
    return Math.max(0, maxPayload(this.size) - this.used);
  }

  get hasWaiters(): boolean {
    return Atomics.load(this.words, HAS_WAITERS) !== 0;
  }

  /** For senders that found the ring before it left its table. False if one is stopped in a send. */
  refuseSenders(): boolean {
    return this.locked(() => (this.words[UNREGISTERED] = 1)) !== undefined;
  }

  /** False if the list of waiting domains is full, and undefined if a sender is stopped in a send. */
  startWaiting(domain: number, length: number): boolean | undefined {
    return this.locked(() => this.addWaiter(domain, length));
  }

  stopWaiting(domain: number): void {
    if (!this.hasWaiters) return;
    this.locked(() => {
      const at = this.findWaiter(domain + 1);
      if (at >= 0) this.words[at] = 0;
    });
  }

  /** Removes and returns the waiting domains whose message fits now. */
  takeWaiters(): number[] {
    const taken: number[] = [];
    this.locked(() => {
      const { space, words } = this;
      let left = 0;
      for (let at = WAITERS; at < WAITERS_END; at += 2) {
        if (words[at] === 0) continue;
        if (space === 0 || words[at + 1]! > space) {
          left = 1;
        } else {
          taken.push(words[at]! - 1);
          words[at] = 0;
        }
      }
      Atomics.store(words, HAS_WAITERS, left);
    });
    return taken;
  }

  /** For registering, perhaps in place of `old`, whose waiting domains it takes over. False if stopped. */
  takeOver(old: SharedRing | undefined): boolean {
    if (!this.begin()) return false;
    if (old) this.words.set(old.words.subarray(HAS_WAITERS, WAITERS_END), HAS_WAITERS);
    this.commit();
    return true;
  }

  /** Takes the lock, which put() needs. False if its holder is stopped. */
  begin(): boolean {
    if (!this.mutex.acquire(TIMEOUT_MS)) return false;
    const tx = this.words[TX]!;
    // As Xen does on registering. Here nothing is kept from the guest, so it is done every time.
    this.tx = isValidPointer(this.size, tx) ? tx : sanitizeRx(this.size, this.words[RX]!);
    this.free = 0;
    return true;
  }

  /** Shows the reader what was appended, and drops the lock. */
  commit(): void {
    // Orders the messages' bytes before the pointer that covers them.
    if (this.tx !== this.words[TX]) Atomics.store(this.words, TX, this.tx);
    this.mutex.release();
  }

  /** Adds one message, whose parts have `length` bytes in all. Returns that, or -errno. */
  put(source: number, route: Route, parts: readonly Uint8Array[], length: number): number {
    const needed = footprint(length);
    if (needed >= this.free) {
      if (this.words[UNREGISTERED] !== 0) return -ERRNO.ECONNREFUSED;
      if (needed >= this.size) return -ERRNO.EMSGSIZE;
      const rx = sanitizeRx(this.size, Atomics.load(this.words, RX));
      this.free = this.size - usedBytes(this.size, rx, this.tx);
      if (needed >= this.free) return this.addWaiter(source, length) ? -ERRNO.EAGAIN : -ERRNO.EBUSY;
    }
    this.free -= needed;
    const at = (DATA + this.tx) >> 2;
    this.words[at] = length + MESSAGE_HEADER_SIZE;
    this.words[at + 1] = route.fromPort;
    this.words[at + 2] = source;
    this.words[at + 3] = route.type;
    this.advance(MESSAGE_HEADER_SIZE);
    for (const part of parts) this.append(part);
    this.advance(-this.tx & 15);
    return length;
  }

  private append(part: Uint8Array): void {
    const length = part.length;
    const untilWrap = this.size - this.tx;
    if (length > untilWrap) {
      this.bytes.set(part.subarray(0, untilWrap), DATA + this.tx);
      this.bytes.set(part.subarray(untilWrap), DATA);
    } else if (length > 0) {
      this.bytes.set(part, DATA + this.tx);
    }
    this.advance(length);
  }

  private locked<T>(change: () => T): T | undefined {
    if (!this.begin()) return undefined;
    const result = change();
    this.commit();
    return result;
  }

  /** A domain has one entry, with the largest size it has asked for. False if the list is full. */
  private addWaiter(domain: number, length: number): boolean {
    const existing = this.findWaiter(domain + 1);
    const at = existing < 0 ? this.findWaiter(0) : existing;
    if (at < 0) return false;
    this.words[at + 1] = existing < 0 ? length : Math.max(length, this.words[at + 1]!);
    this.words[at] = domain + 1;
    Atomics.store(this.words, HAS_WAITERS, 1);
    return true;
  }

  private advance(bytes: number): void {
    const tx = this.tx + bytes;
    this.tx = tx >= this.size ? tx - this.size : tx;
  }

  private findWaiter(value: number): number {
    for (let at = WAITERS; at < WAITERS_END; at += 2) if (this.words[at] === value) return at;
    return -1;
  }
}
