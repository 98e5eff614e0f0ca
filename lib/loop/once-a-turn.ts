import { scheduler } from './scheduler';

/** Gives a function that has `action` run then: once, however often it is called before. */
export function onceATurn(action: () => void, when: 'soon' | 'atEndOfTurn' = 'soon'): () => void {
  let isScheduled = false;
  const run = (): void => {
    isScheduled = false;
    action();
  };
  return () => {
    if (!isScheduled) scheduler[when](run, undefined);
    isScheduled = true;
  };
}
