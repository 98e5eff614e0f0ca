// The parts of the lab talk in marked lines of JSON, which can be told from whatever else a console prints.
import { createInterface, type Interface } from 'node:readline';

const MARK = '@@';

/** What a program is started with. */
export interface Launch {
  command: string;
  args: readonly string[];
  /** The key of the guest that runs it. With none, whoever gets the request does. */
  guest?: number | undefined;
  cwd?: string | undefined;
  env?: Record<string, string | undefined> | undefined;
  uid?: number | undefined;
  gid?: number | undefined;
}

/** To a process: start, take input, take a signal or, with only an id, see the end of input. */
export interface ProcessRequest extends Partial<Launch> {
  id: number;
  data?: string;
  /** Asks for `taken` once `data` has been passed on. */
  confirm?: boolean;
  signal?: NodeJS.Signals;
}

/** From a process: output, the answer to `confirm`, or its end. */
export interface ProcessNews {
  id: number;
  stream?: 'stdout' | 'stderr';
  data?: string;
  taken?: boolean;
  code?: number | null;
  signal?: NodeJS.Signals | null;
}

export type Send<T> = (message: T) => void;

export function encode(message: object): string {
  return `${MARK}${JSON.stringify(message)}\n`;
}

function decode(line: string): unknown {
  const at = line.indexOf(`${MARK}{`);
  try {
    return at < 0 ? undefined : JSON.parse(line.slice(at + MARK.length));
  } catch {
    return undefined;
  }
}

/** Both ends are the lab's own code, so a message is taken to be what its reader expects. */
export function readMessages(
  input: NodeJS.ReadableStream,
  onMessage: Send<never>,
  onText?: Send<string>,
): Interface {
  const lines = createInterface({ input, terminal: false }).on('line', (line) => {
    const message = decode(line);
    if (message) onMessage(message as never);
    else if (line.trim()) onText?.(line);
  });
  // The stream's owner learns of a failure from its closing.
  return lines.on('error', () => undefined);
}
