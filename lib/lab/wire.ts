// The parts of the lab call each other in marked lines of JSON, which can be told from whatever else
// a console prints. Both ends are the lab's own code, so a message is what its reader expects.
import { createInterface } from 'node:readline';

const MARK = '@@';
/** It changes when a program of one release could not use the lab of another. */
export const VERSION = 3;

export type Send<T> = (message: T) => void;

interface Answer {
  call: number;
  value?: unknown;
  error?: string;
}

/** What a domain says once it takes calls, and every few seconds from then on. */
export const HEARTBEAT: Answer = { call: 0 };

export function encode(message: object): string {
  // From Node 24, readline would end a line at these.
  const json = JSON.stringify(message).replaceAll('\u2028', '\\u2028');
  return `${MARK}${json.replaceAll('\u2029', '\\u2029')}\n`;
}

function decode(line: string): unknown {
  const at = line.indexOf(`${MARK}{`);
  try {
    return at < 0 ? undefined : JSON.parse(line.slice(at + MARK.length));
  } catch {
    return undefined;
  }
}

export function readLines(input: NodeJS.ReadableStream, onLine: Send<string>): void {
  const lines = createInterface({ input, terminal: false }).on('line', (line) => {
    if (line.trim()) onLine(line);
  });
  // The stream's owner learns of a failure from its closing.
  for (const each of [lines, input]) each.on('error', () => undefined);
}

/** Keeps the last lines of a console. */
export function keepLines(kept: string[], lines: string[], limit = 10_000): void {
  kept.splice(0, kept.push(...lines) - limit);
}

export function answerCalls(
  input: NodeJS.ReadableStream,
  answer: (call: never) => Promise<unknown>,
  send: Send<Answer>,
): void {
  readLines(input, (line) => {
    const request = decode(line) as { call: number } | undefined;
    if (!request) return;
    const { call } = request;
    void answer(request as never)
      .then((value) => ({ call, value }))
      .catch((error: unknown) => ({ call, error: (error as Error).message }))
      .then(send);
  });
}

/** The end that calls. */
export class Connection<Call extends object> {
  closedBecause: string | undefined;
  private readonly waiting = new Map<number, Send<Answer>>();
  private lastCall = 0;

  /** @param onBusy - Told whether an answer is still to come. */
  constructor(
    private readonly write: (text: string) => unknown,
    private readonly onBusy?: Send<boolean>,
  ) {}

  /** `onMessage` gets each message, and `onText` each other line. */
  listen(input: NodeJS.ReadableStream, onMessage: Send<never>, onText?: Send<string>): void {
    readLines(input, (line) => {
      const message = decode(line) as Answer | undefined;
      if (message) onMessage(message as never);
      if (message) this.waiting.get(message.call)?.(message);
      else onText?.(line);
    });
  }

  /** With `repeatMs`, the call is made again until it is answered. */
  call(request: Call, repeatMs?: number): Promise<unknown> {
    const call = ++this.lastCall;
    const text = encode({ ...request, call });
    const timer = repeatMs && setInterval(this.write, repeatMs, text);
    if (!this.closedBecause) this.write(text);
    return this.answerTo(call).finally(clearInterval.bind(undefined, timer));
  }

  /** Fails each call that waits, and each later one. */
  close(why: string): void {
    this.closedBecause ??= why;
    for (const [call, settle] of this.waiting) settle({ call, error: why });
  }

  async answerTo(call: number): Promise<unknown> {
    if (this.closedBecause) throw new Error(this.closedBecause);
    this.onBusy?.(true);
    const { value, error } = await new Promise<Answer>((settle) => this.waiting.set(call, settle));
    this.waiting.delete(call);
    this.onBusy?.(this.waiting.size > 0);
    if (error !== undefined) throw new Error(error);
    return value;
  }
}
