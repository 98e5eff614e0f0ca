import type { File } from '../../native/addon';
import { check } from '../../native/system';
import type { Signal, WakeUps } from '../contract';
import { Roster, wordOf } from '../shared/roster';
import type { Storage } from '../shared/storage';
import { isDriverLoaded } from './detect';
import { word } from './hypercalls';
import { OWES_UNMASK } from './slot-words';
import { obtainVirq } from './virq';

const [FASTEST_POLL_MS, SLOWEST_POLL_MS] = [1, 64];
const COVER_MS = 20;
const ROOM_HINT_MS = 2;

/**
 * VIRQ_ARGO for every process and thread of a domain.
 *
 * All of them watch one open evtchn file. Reading it hides the event from the rest and masks the
 * port, so the reader rings their doorbells and unmasks. It also rings before it reads: should it
 * be stopped or killed halfway, the others are awake, see the debt in its slot and cover for it.
 *
 * Without the VIRQ, as when the argo-linux driver has it, this polls.
 */
export class Interrupt implements Signal {
  readonly roster: Roster;
  private readonly debt: number;
  private readonly ports = new Uint8Array(new ArrayBuffer(256));
  private file: File | undefined;
  private port = word(0);
  private onSignal: (() => void) | undefined;
  private timer: NodeJS.Timeout | undefined;
  private pollMs = FASTEST_POLL_MS;
  private masked = false;
  /** A driver that is loaded after us takes the binding over, and our file falls silent. */
  private displaced = false;
  private hintedAt = 0;

  constructor(
    private readonly storage: Storage,
    domain: number,
    readonly spinMs: number,
  ) {
    this.roster = new Roster(storage, domain, () => {
      this.coverDebts();
      this.onSignal?.();
    });
    this.debt = wordOf(this.roster.slot, OWES_UNMASK);
  }

  get kind(): WakeUps {
    return this.file && !this.displaced ? 'interrupt' : 'polling';
  }

  listen(onSignal: () => void): void {
    this.onSignal = onSignal;
    this.review();
    if (!this.file) this.poll();
  }

  /** Call it now and then: the VIRQ can come free, and can be taken from us. */
  review(): void {
    if (!this.onSignal || this.displaced) return;
    if (!isDriverLoaded()) {
      if (!this.file) this.bind();
    } else if (this.file) {
      this.displaced = true;
      this.poll();
    }
  }

  private bind(): void {
    const virq = obtainVirq(this.roster);
    if (!virq) return;
    this.stopTimer();
    this.file = virq.file;
    this.port = word(virq.port);
    check(
      virq.file.watch(() => {
        this.take(virq.file);
      }),
      'poll',
      '/dev/xen/evtchn',
    );
    // Its last reader may have died owing an unmask, and what came while it was unbound is unsignalled.
    this.recover();
    this.coverDebts();
  }

  /** Makes up for an event that a member took and did not pass on. */
  recover(): void {
    this.file?.write(this.port);
    this.storage.wake(this.roster.slot);
    this.wakeOthers();
  }

  arm(): void {
    if (!this.masked) return;
    this.masked = false;
    this.file?.write(this.port);
    this.wakeOthers();
    Atomics.store(this.roster.words, this.debt, 0);
  }

  /** Traffic is likely: poll at full speed again. */
  expectTraffic(): void {
    if (this.kind !== 'polling' || this.pollMs === FASTEST_POLL_MS) return;
    this.pollMs = FASTEST_POLL_MS;
    this.poll();
  }

  takeRoomHint(): boolean {
    // Unmasked, a signal will come. Masked, only a hypercall can tell, so say yes now and then.
    if (!this.masked) return false;
    const now = performance.now();
    if (now - this.hintedAt < ROOM_HINT_MS) return false;
    this.hintedAt = now;
    return true;
  }

  close(): void {
    this.arm();
    this.stopTimer();
    this.file?.close();
    this.roster.leave();
  }

  private take(file: File): void {
    // Orders the debt before the look at the roster, as a new member joins before it looks for debts.
    Atomics.store(this.roster.words, this.debt, 1);
    const shared = this.wakeOthers();
    file.read(this.ports);
    this.masked = true;
    // Alone, stay masked until there is nothing left to do, and spare a flood its interrupts.
    if (shared) this.arm();
    this.onSignal?.();
  }

  private wakeOthers(): boolean {
    let any = false;
    for (let slot = 0, end = this.roster.end; slot < end; slot++) {
      if (!this.roster.isOther(slot)) continue;
      this.storage.wake(slot);
      any = true;
    }
    return any;
  }

  private othersOwe(): boolean {
    const { roster } = this;
    return roster.others().some((slot) => Atomics.load(roster.words, wordOf(slot, OWES_UNMASK)));
  }

  private coverDebts(): void {
    if (this.timer || !this.file || !this.othersOwe()) return;
    this.timer = setTimeout(() => {
      this.timer = undefined;
      if (!this.othersOwe()) return;
      this.file?.write(this.port);
      this.coverDebts();
      this.onSignal?.();
    }, COVER_MS).unref();
  }

  private poll(): void {
    if (!this.onSignal) return;
    this.stopTimer();
    this.timer = setTimeout(() => {
      this.pollMs = Math.min(this.pollMs * 2, SLOWEST_POLL_MS);
      this.poll();
      this.onSignal?.();
    }, this.pollMs).unref();
  }

  private stopTimer(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }
}
