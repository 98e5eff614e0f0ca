// Stopping in good order at a signal, for the commands that would otherwise drop datagrams.
import { complain, exitAsIfBy } from './messages';
import { afterOutput } from './stdio/output';

/** A stop that makes no progress for so long is given up. */
const PATIENCE_MS = 10_000;

let giveUp: NodeJS.Timeout | undefined;

/** The first of these signals calls `stop`, and a second ends the process at once. */
export function onStopSignal(
  signals: NodeJS.Signals[],
  stop: (signal: NodeJS.Signals) => unknown,
): void {
  let isFirst = true;
  const onSignal = (signal: NodeJS.Signals): void => {
    if (!isFirst) exitAsIfBy(signal);
    isFirst = false;
    stop(signal);
  };
  for (const signal of signals) process.on(signal, onSignal).off(signal, exitAsIfBy);
}

/** At a signal, waits for `end` and for the output, and then exits with that signal's status. */
export function endAtSignal(end: () => Promise<unknown>): void {
  onStopSignal(['SIGTERM', 'SIGINT', 'SIGHUP'], async (signal) => {
    giveUp = setTimeout(() => {
      complain(`dropped datagrams that nobody took within ${PATIENCE_MS / 1000} s of ${signal}`);
      exitAsIfBy(signal);
    }, PATIENCE_MS);
    await end().catch(complain);
    afterOutput(() => exitAsIfBy(signal));
  });
}

export function isStopping(): boolean {
  return giveUp !== undefined;
}

/** Call it for each datagram that has been passed on. */
export function noteProgress(): void {
  giveUp?.refresh();
}
