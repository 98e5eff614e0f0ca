// Everything but data and answers goes to stderr.
import { constants } from 'node:os';
import { types } from 'node:util';

import { printable } from '../support/text';

export { printable };

const LONGEST_WORD = 200;
const MOST_EACH_SECOND = 10;
/** Beyond so many bytes that nobody reads, lines are dropped. */
const MOST_UNWRITTEN = 2 << 20;

export function codeOf(error: unknown): string | undefined {
  return (error as { code?: string } | undefined)?.code;
}

export function messageOf(problem: unknown): string {
  // A host with several addresses fails with one of these, whose own message is empty.
  if (problem instanceof AggregateError) return problem.errors.map(messageOf).join('; ');
  return types.isNativeError(problem) ? problem.message : String(problem);
}

export function say(line: string): void {
  if (process.stderr.writableLength < MOST_UNWRITTEN) process.stderr.write(`${line}\n`);
}

/** One line of text, whatever it is given. Only a wrong policy has a line for each mistake. */
export function complain(problem: unknown): void {
  const shorten = (word: string): string =>
    word.length > LONGEST_WORD ? `${word.slice(0, 80)}...${word.slice(-80)}` : word;
  const isPolicy = types.isNativeError(problem) && problem.name === 'PolicyError';
  for (const line of isPolicy ? problem.message.split('\n') : [messageOf(problem)]) {
    const words = line.trim().split(/\s+/);
    say(`xen-argo: ${printable(words.map(shorten).join(' '))}`);
  }
}

let recent = 0;

/** For what a peer can cause at will, which must fill neither the log nor our memory. */
export function complainSparingly(problem: unknown): void {
  if (++recent <= MOST_EACH_SECOND && !process.stderr.writableNeedDrain) complain(problem);
  if (recent > 1) return;
  setTimeout(() => {
    if (recent > MOST_EACH_SECOND && !process.stderr.writableNeedDrain) {
      complain(`and ${recent - MOST_EACH_SECOND} more failures in that second`);
    }
    recent = 0;
  }, 1000).unref();
}

/** The status that a shell gives to a process that died of the signal. */
export function statusOf(signal: NodeJS.Signals): number {
  return 128 + constants.signals[signal];
}

export function exitAsIfBy(signal: NodeJS.Signals): never {
  process.exit(statusOf(signal));
}
