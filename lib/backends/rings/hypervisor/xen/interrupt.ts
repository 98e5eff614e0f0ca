import { constants } from 'node:fs';

import { ERRNO, errorCode } from '../../../../abi/errno';
import { ArgoUnavailableError } from '../../../../abi/errors';
import { scheduler, type Timer } from '../../../../loop/scheduler';
import type { File } from '../../../../native/addon';
import { addon } from '../../../../native/load';
import { adopt, word } from '../../../../native/system';
import { now } from '../../../../support/clock';
import { isShortage } from '../../../../support/failures';
import { trace } from '../../../../support/trace';
import { POLLING_SPINS, ROOM_HINT_MS } from '../../../../support/tuning';
import type { Signal, WakeUpChoice, WakeUps } from '../contract';
import { Roster } from '../shared/roster';
import type { Storage } from '../shared/storage';
import { DATAGRAM_DEVICE, isDriverLoaded } from './detect';
import type { Identity } from './identity';
import { Poller } from './poller';
import { obtainVirq } from './virq';

/** A word of a roster slot: set while the member may have taken the interrupt and not yet unmasked it. */
const OWES_UNMASK = 6;
const COVER_MS = 20;

const REASONS = {
  asked: 'wakeUps asks for it',
  canBeSaved:
    'this guest can be saved or migrated, and Linux crashes if a process held the interrupt ' +
    `through that. If it never is, set wakeUps to 'interrupt'`,
  neverSaved: 'this domain cannot be saved',
  promised:
    'wakeUps says that this guest is never saved or migrated. If it is, its kernel will crash',
  driver: 'the argo-linux driver has the interrupt',
  taken:
    'a kernel module such as vsock-argo has the interrupt, or a process whose descriptor this one may not copy',
};

/**
 * VIRQ_ARGO for every process and thread of a domain.
 *
 * All of them watch one open evtchn file. Reading it hides the event from the rest and masks the
 * port, so the reader rings their doorbells and unmasks. It also rings before it reads: should it
 * be stopped or killed halfway, the others are awake, see the debt in its slot and cover for it.
 *
 * Without the VIRQ this polls. A port must not be held through a restore: Linux forgets it while the
 * file keeps its number, and the last close then hits a BUG, or shuts another driver's channel.
 */
export class Interrupt implements Signal {
  readonly roster: Roster;
  /** As of the last review. */
  isDriverLoaded = isDriverLoaded();
  reason: string;
  private readonly isWanted: boolean;
  private readonly whyWanted: string;
  private readonly ports = new Uint8Array(new ArrayBuffer(256));
  readonly poller: Poller;
  private file: File | undefined;
  private port = word(0);
  private onSignal: (() => void) | undefined;
  private timer: Timer | undefined;
  private isWatched = false;
  private masked = false;
  /** One of the driver's devices, which keeps it from being unloaded. */
  private driverPin: File | undefined;
  private hintedAt = 0;

  constructor(
    private readonly storage: Storage,
    { id, canBeRestored }: Identity,
    choice: WakeUpChoice,
    /** About what it costs on this machine to sleep and be woken. */
    private readonly wakeUpMs: number,
    private readonly yieldCpu: () => void,
  ) {
    this.isWanted = choice === 'auto' ? !canBeRestored : choice === 'interrupt';
    this.whyWanted = canBeRestored ? REASONS.promised : REASONS.neverSaved;
    this.reason = choice === 'polling' ? REASONS.asked : REASONS.canBeSaved;
    this.roster = new Roster(storage, id, () => {
      this.coverDebts();
      this.onSignal?.();
    });
    this.poller = new Poller(() => this.onSignal?.());
  }

  get kind(): Exclude<WakeUps, 'doorbell'> {
    return this.poller.isRunning || !this.file ? 'polling' : 'interrupt';
  }

  /** A yield pays only while polling. With the interrupt, sleeping and being woken is cheaper. */
  get giveWay(): (() => void) | undefined {
    return this.poller.isRunning ? this.yieldCpu : undefined;
  }

  get spinMs(): number {
    return this.poller.isRunning ? POLLING_SPINS * this.wakeUpMs : this.wakeUpMs;
  }

  listen(onSignal: () => void): void {
    this.onSignal = onSignal;
    if (!this.isWatched) this.poller.start();
    try {
      this.review();
    } catch (error) {
      if (!isShortage(error)) throw error;
      this.reason = `${(error as Error).message}. It is tried again each second`;
      trace('polling, because %s', this.reason);
    }
  }

  /** Call it now and then: the VIRQ can come free, and can be taken from us. */
  review(): void {
    this.isDriverLoaded = isDriverLoaded();
    if (!this.onSignal || !this.isWanted) return;
    if (this.isDriverLoaded) this.yieldToDriver();
    else if (!this.file) this.bind();
    else if (!this.isWatched) this.watch(this.file);
  }

  /** A driver that is loaded after us takes the binding over. Closing our file after it has gone is a BUG. */
  private yieldToDriver(): void {
    this.reason = REASONS.driver;
    if (!this.file || this.driverPin) return;
    this.poller.start();
    const fd = addon().open(DATAGRAM_DEVICE, constants.O_RDWR);
    if (fd >= 0) this.driverPin = adopt(fd);
  }

  private bind(): void {
    let virq;
    try {
      virq = obtainVirq(this.roster);
    } catch (error) {
      if (!(error instanceof ArgoUnavailableError)) throw error;
      this.reason = `${error.problem} ${error.remedy}`;
      return;
    }
    this.reason = REASONS.taken;
    if (!virq) return;
    this.file = virq.file;
    this.port = word(virq.port);
    this.watch(virq.file);
  }

  private watch(file: File): void {
    this.reason = this.whyWanted;
    const watching = file.watch((status) => {
      if (status < 0) this.goDeaf(status);
      else this.take(file);
    });
    this.isWatched = watching >= 0;
    if (watching < 0) this.goDeaf(watching);
    else this.poller.stop();
    // Its last reader may have died owing an unmask, and what came while it was unbound is unsignalled.
    this.recover();
    this.coverDebts();
  }

  /** The file stays open, since others may be copying it. */
  private goDeaf(errno: number): void {
    this.reason = `/dev/xen/evtchn cannot be watched (${errorCode(errno)})`;
    trace('polling, because %s', this.reason);
    this.poller.start();
  }

  /** Makes up for an event that a member took and did not pass on. */
  recover(): void {
    this.unmask();
    this.storage.wake(this.roster.slot);
    this.wakeOthers();
  }

  arm(): void {
    this.poller.arm();
    if (!this.masked) return;
    this.masked = false;
    this.unmask();
    this.wakeOthers();
    Atomics.store(this.roster.own, OWES_UNMASK, 0);
  }

  /** Traffic is likely: poll at full speed again. */
  expectTraffic(): void {
    this.poller.hurry();
  }

  takeRoomHint(): boolean {
    // Unmasked, a signal will come. Else only a hypercall can tell, so say yes now and then.
    if (!this.masked && !this.poller.isRunning) return false;
    const time = now();
    if (time - this.hintedAt < ROOM_HINT_MS[this.kind]) return false;
    this.hintedAt = time;
    return true;
  }

  close(): void {
    this.poller.close();
    this.arm();
    this.timer?.cancel();
    this.file?.close();
    this.driverPin?.close();
    this.roster.leave();
  }

  /** Linux needs a page for this, and a port that stayed masked would leave the whole domain deaf. */
  private unmask(): void {
    if (this.file?.write(this.port) === -ERRNO.ENOMEM) this.unmaskLater();
  }

  private take(file: File): void {
    // Orders the debt before the look at the roster, as a new member joins before it looks for debts.
    Atomics.store(this.roster.own, OWES_UNMASK, 1);
    const shared = this.wakeOthers();
    file.read(this.ports);
    this.masked = true;
    // Alone, stay masked until there is nothing left to do, and spare a flood its interrupts.
    if (shared) this.arm();
    this.onSignal?.();
  }

  private wakeOthers(): boolean {
    const others = this.roster.others();
    for (const slot of others) this.storage.wake(slot);
    return others.length > 0;
  }

  private coverDebts(): void {
    const owes = (slot: number): number => Atomics.load(this.roster.at(slot), OWES_UNMASK);
    if (!this.timer && this.file && this.roster.others().some(owes)) this.unmaskLater();
  }

  /** An unmask that nobody needs any more does no harm. */
  private unmaskLater(): void {
    this.timer ??= scheduler.after(COVER_MS, () => {
      this.timer = undefined;
      this.unmask();
      this.coverDebts();
      this.onSignal?.();
    });
  }
}
