// The only code that decides when anything runs. docs/internals/architecture.md describes a turn.
import type { AsyncResource } from 'node:async_hooks';
import { runInThisContext } from 'node:vm';

import { CLOSING, type EventSource, StandIn, TIMER } from '../native/event-source';
import { loadedAddon } from '../native/load';
import { now } from '../support/clock';

export interface Timer {
  cancel(): void;
}

interface Alarm extends Timer {
  due: number;
  /** How many were made before it. */
  readonly order: number;
  readonly action: () => void;
  /** When it is next due, if it repeats. */
  readonly repeat: ((time: number) => number) | undefined;
}

/** Each action, followed by its argument. */
type Tasks = unknown[];
type Action = (this: unknown, first: unknown, second?: unknown) => unknown;

/** Jest gives a test file a copy of `process`, whose nextTick() it can fake. */
const nodeProcess = runInThisContext('process') as NodeJS.Process;
/** process.nextTick(), for an event that `net` too emits in a tick. */
export const nextTick = nodeProcess.nextTick.bind(nodeProcess);
/** What Node calls between two timers. Under --pending-deprecation it is a wrapper that warns. */
const { _tickCallback: found } = nodeProcess as { _tickCallback?: () => void };
const runTicks = found?.name === 'runNextTicks' ? found : undefined;

/**
 * One for each thread. Its tasks and timers run with no callback scope open and in no async context,
 * as libuv's callbacks do. They reach the user's code only through enter() and feed(). None of them
 * keeps the process alive, unless it says so.
 */
class Scheduler {
  /** Odd during a turn. */
  readonly counter = new Int32Array(new SharedArrayBuffer(4));

  private source: EventSource | undefined;
  private tasks: Tasks = [];
  private lastTasks: Tasks = [];
  private closings: Tasks = [];
  /** How many tasks follow the one that is running. */
  private tasksLeft = 0;
  /** The earliest is first. */
  private readonly alarms: Alarm[] = [];
  private alarmCount = 0;
  private wakesAt = Infinity;
  private isAwake = false;
  private holds = 0;
  /** Whether a task is running, with no code of the user's below it on the stack. */
  private isOutsideCallbackScope = false;
  /** The same within enterMany(), which has a callback scope open. */
  private isBetweenEvents = false;
  /** What the event source is about to call in a callback scope. */
  private entered: (() => void) | undefined;

  /** The number of this turn, or between two turns that of the next. */
  get turn(): number {
    return this.counter[0]! | 1;
  }

  /** Whether nothing of ours waits behind the running task. */
  get isIdle(): boolean {
    return this.tasksLeft + this.tasks.length + this.lastTasks.length + this.closings.length === 0;
  }

  /** The process stays alive while the changes add up to more than 0. */
  hold(change: 1 | -1): void {
    this.holds += change;
    if (this.holds === (change > 0 ? 1 : 0)) this.open().setReferenced(change > 0);
  }

  /** Runs it in the next turn. */
  soon(action: () => void): void;
  soon<T>(action: (argument: T) => void, argument: T): void;
  soon(action: unknown, argument?: unknown): void {
    this.tasks.push(action, argument);
    this.wake();
  }

  /** Resolves in the next turn, and keeps the process alive until then. */
  async nextTurn(): Promise<void> {
    this.hold(1);
    await new Promise<void>((resolve) => {
      this.soon(resolve);
    });
    this.hold(-1);
  }

  /** Runs it as this turn ends, or else the next: where Node reports a request that was done at once. */
  atEndOfTurn<T>(action: (argument: T) => void, argument: T): void {
    if (this.lastTasks.push(action, argument) === 2) this.hold(1);
    if (!(this.counter[0]! & 1)) this.wake();
  }

  /** Runs it where Node reports a closed handle, and keeps the process alive until then. */
  atClose<T>(action: (argument: T) => void, argument: T): void {
    if (this.closings.push(action, argument) === 2) this.open().wakeAtClose();
  }

  after(ms: number, action: () => void): Timer {
    return this.addAlarm(now() + ms, action, undefined);
  }

  every(ms: number, action: () => void): Timer {
    return this.addAlarm(now() + ms, action, (time) => time + ms);
  }

  /** As every(), but on one clock for all, so that they share a wake-up. The first call may be early. */
  onSlowClock(ms: 500 | 1000, action: () => void): Timer {
    const repeat = (time: number): number => (Math.floor((time + 1) / ms) + 1) * ms;
    return this.addAlarm(repeat(now()), action, repeat);
  }

  /**
   * One event for the user's code, in the async context of `scope`. Ticks and promises run when it
   * returns, and what it throws is an uncaught exception. Within another event, it is a plain call.
   */
  enter(scope: AsyncResource, action: () => unknown): void;
  enter<S, A extends [unknown, unknown?]>(
    scope: AsyncResource,
    action: (this: S, ...args: A) => unknown,
    self: S,
    ...args: A
  ): void;
  enter(
    scope: AsyncResource,
    action: Action,
    self?: unknown,
    first?: unknown,
    second?: unknown,
  ): void {
    const { runEvent } = this;
    if (this.isOutsideCallbackScope) {
      this.callBack(() => {
        scope.runInAsyncScope(runEvent, undefined, action, self, first, second);
      });
    } else if (this.isBetweenEvents) {
      this.isBetweenEvents = false;
      scope.runInAsyncScope(runEvent, undefined, action, self, first, second);
      runEvent(runTicks!);
      this.isBetweenEvents = true;
    } else {
      scope.runInAsyncScope(action, self, first, second);
    }
  }

  /**
   * For work that calls enter() many times, and never feed(). Its events share one callback scope, as
   * Node's timers do, since a scope costs more than a small datagram.
   */
  enterMany(work: () => void): void {
    if (!this.isOutsideCallbackScope || !runTicks) {
      work();
      return;
    }
    this.callBack(() => {
      this.isBetweenEvents = true;
      try {
        work();
      } finally {
        this.isBetweenEvents = false;
      }
    });
  }

  /** One event for TLS, HTTP/2 or the HTTP parser, through a native method of their stream. */
  feed<A, B>(method: (first: A, second: B) => void, stream: object, first?: A, second?: B): void {
    const { isOutsideCallbackScope } = this;
    this.isOutsideCallbackScope = false;
    this.source!.feed(method, stream, first, second);
    if (isOutsideCallbackScope && this.source instanceof StandIn) this.callBack();
    this.isOutsideCallbackScope = isOutsideCallbackScope;
  }

  /** As EventSource's. */
  unblockReports(): boolean {
    return this.source?.unblockReports?.() ?? false;
  }

  /** Runs `work` in a callback scope, and then the ticks and promises that wait. */
  private callBack(work?: () => void): void {
    this.isOutsideCallbackScope = false;
    this.entered = work;
    this.source!.enter();
    this.isOutsideCallbackScope = true;
  }

  private readonly onEvent = (): void => {
    const { entered } = this;
    this.entered = undefined;
    entered?.();
  };

  /** The exception is raised in here, so that `uncaughtException` sees the event's async context. */
  private readonly runEvent = (action: Action, self?: unknown, a?: unknown, b?: unknown): void => {
    try {
      action.call(self, a, b);
    } catch (error) {
      this.source!.raise(error);
    }
  };

  private readonly onTurn = (cause: number): void => {
    const { closings, tasks } = this;
    if (cause === CLOSING) {
      this.closings = [];
      this.runAll(closings);
    } else {
      this.isAwake = false;
      this.tasks = [];
      this.runAll(tasks);
      if (cause === TIMER) this.ringAlarms();
      if (this.lastTasks.length > 0) {
        this.runAll(this.lastTasks.splice(0));
        this.hold(-1);
        if (this.lastTasks.length > 0) this.wake();
      }
    }
    // With nothing left, let go: a test runner wants to collect this module.
    if (this.holds === 0 && this.alarms.length === 0 && this.isIdle) this.closeSource();
  };

  private runAll(tasks: Tasks): void {
    for (let i = 0; i < tasks.length; i += 2) {
      this.tasksLeft = (tasks.length - i - 2) >> 1;
      this.run(tasks[i] as Action, tasks[i + 1]);
    }
  }

  private run(action: Action, argument: unknown): void {
    this.isOutsideCallbackScope = true;
    try {
      action(argument);
    } catch (error) {
      this.isOutsideCallbackScope = false;
      this.source!.raise(error);
    }
    // The task may have settled a promise, or queued a tick.
    this.callBack();
    this.isOutsideCallbackScope = false;
  }

  private wake(): void {
    if (this.isAwake) return;
    this.open().wake();
    this.isAwake = true;
  }

  private addAlarm(due: number, action: () => void, repeat: Alarm['repeat']): Timer {
    const cancel = (): void => {
      const index = this.alarms.indexOf(alarm);
      if (index >= 0) this.alarms.splice(index, 1);
    };
    const alarm: Alarm = { due, order: this.alarmCount++, action, repeat, cancel };
    this.insert(alarm);
    this.setWakeUp();
    return alarm;
  }

  /** Behind all that are due no later. */
  private insert(alarm: Alarm): void {
    const { alarms } = this;
    let low = 0;
    for (let high = alarms.length; low < high;) {
      const middle = (low + high) >> 1;
      if (alarms[middle]!.due <= alarm.due) low = middle + 1;
      else high = middle;
    }
    alarms.splice(low, 0, alarm);
  }

  /** libuv counts whole milliseconds, so an alarm may ring up to one early, as Node's timers may. */
  private ringAlarms(): void {
    const { alarms, alarmCount } = this;
    const time = now();
    for (let alarm; (alarm = alarms[0]) && alarm.due < time + 1 && alarm.order < alarmCount;) {
      alarms.shift();
      if (alarm.repeat) {
        alarm.due = Math.max(alarm.repeat(time), time + 1);
        this.insert(alarm);
      }
      this.run(alarm.action, undefined);
    }
    this.wakesAt = Infinity;
    this.setWakeUp();
  }

  private setWakeUp(): void {
    const due = this.alarms[0]?.due ?? Infinity;
    if (due >= this.wakesAt) return;
    this.open().wakeAfter(Math.max(Math.ceil(due - now()), 0));
    this.wakesAt = due;
  }

  /** The addon is loaded by the first open(), which a stand-in may precede. */
  private open(): EventSource {
    const native = loadedAddon()?.EventSource;
    if (this.source && !(native && this.source instanceof StandIn)) return this.source;
    this.closeSource();
    const counter = new Uint8Array(this.counter.buffer);
    const source = (this.source = new (native ?? StandIn)(this.onTurn, this.onEvent, counter));
    source.setReferenced(this.holds > 0);
    if (this.tasks.length + this.lastTasks.length > 0) this.wake();
    this.setWakeUp();
    return source;
  }

  private closeSource(): void {
    this.source?.close();
    this.source = undefined;
    this.isAwake = false;
    this.wakesAt = Infinity;
  }
}

export const scheduler = new Scheduler();
