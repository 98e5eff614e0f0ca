import { scheduler } from './scheduler';

/** Gives a function that has `action` run in the next turn: once, however often it is called before. */
export function onceATurn(action: () => void): () => void {
  let isScheduled = false;
  const run = (): void => {
    isScheduled = false;
    action();
  };
  return () => {
    if (!isScheduled) scheduler.soon(run);
    isScheduled = true;
  };
}
