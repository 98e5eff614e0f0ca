// How the scheduler gets its turns from the event loop: through the addon, or else a stand-in.
import timers from 'node:timers';

export const [WOKEN, TIMER, CLOSING] = [0, 1, 2];

/**
 * @param onTurn - Called with no callback scope open, and with one of the three causes.
 * @param onEvent - What enter() calls.
 * @param counter - One shared 32-bit word, which goes up as each turn begins and as it ends.
 */
export type EventSourceClass = new (
  onTurn: (cause: number) => void,
  onEvent: () => void,
  counter: Uint8Array,
) => EventSource;

export interface EventSource {
  /** Asks for a turn, just ahead of Node's immediates. */
  wake(): void;
  /** Asks for a turn after so many whole milliseconds, in place of an earlier such request. */
  wakeAfter(ms: number): void;
  /** Asks for a call in the phase in which libuv reports closed handles. */
  wakeAtClose(): void;
  /** Whether it keeps the process alive, which it does not at first. */
  setReferenced(on: boolean): void;
  /** Calls `onEvent` in a callback scope, and then runs the ticks and promises that wait. */
  enter(): void;
  /** Calls a native method of Node's, which opens its own scopes. Its exceptions are uncaught. */
  feed(method: (...args: never[]) => void, self: object, first: unknown, second: unknown): void;
  /** For within feed(). If the method holds exceptions back, this ends that, and returns true. */
  unblockReports?(): boolean;
  /** Makes this an uncaught exception. */
  raise(error: unknown): void;
  close(): void;
}

// Taken now, before a test can fake them.
const { clearTimeout, setImmediate, setTimeout } = timers;
const LONGEST_MS = 0x7fffffff;

/**
 * The same on Node's timers, for a bus inside one thread. An immediate has a callback scope open, so
 * ticks run between our events, but not between those within one read of TLS or HTTP/2.
 */
export class StandIn implements EventSource {
  private readonly counter: Int32Array;
  private readonly keepAlive = setTimeout(() => this.keepAlive.refresh(), LONGEST_MS).unref();
  private timer: NodeJS.Timeout | undefined;
  /** An immediate that is not referenced would let the event loop sleep. This timer does not. */
  private nudge: NodeJS.Timeout | undefined;
  private isWanted = false;

  constructor(
    private readonly onTurn: (cause: number) => void,
    private readonly onEvent: () => void,
    counter: Uint8Array,
  ) {
    this.counter = new Int32Array(counter.buffer);
  }

  wake(): void {
    this.isWanted = true;
    const immediate = setImmediate(() => {
      if (this.isWanted) this.turn(WOKEN);
    });
    if (this.keepAlive.hasRef()) return;
    immediate.unref();
    (this.nudge ??= setTimeout(() => undefined, 0).unref()).refresh();
  }

  wakeAfter(ms: number): void {
    clearTimeout(this.timer);
    this.timer = setTimeout(this.turn.bind(this, TIMER), Math.min(ms, LONGEST_MS)).unref();
  }

  wakeAtClose(): void {
    setImmediate(this.onTurn, CLOSING);
  }

  setReferenced(on: boolean): void {
    if (on) this.keepAlive.ref();
    else this.keepAlive.unref();
  }

  enter(): void {
    this.onEvent();
    this.runTicks();
  }

  feed(method: (...args: never[]) => void, self: object, first: unknown, second: unknown): void {
    try {
      Reflect.apply(method, self, [first, second]);
    } catch (error) {
      this.raise(error);
    }
  }

  raise(error: unknown): void {
    setImmediate(() => {
      throw error;
    });
  }

  close(): void {
    this.isWanted = false;
    for (const timer of [this.keepAlive, this.timer, this.nudge]) clearTimeout(timer);
  }

  private turn(cause: number): void {
    this.isWanted = false;
    this.counter[0]!++;
    this.onTurn(cause);
    this.counter[0]!++;
  }

  /** As Node does between two immediates. */
  private runTicks(): void {
    try {
      (process as { _tickCallback?(): void })._tickCallback?.();
    } catch (error) {
      this.raise(error);
    }
  }
}
