// A command's question, and one handle's answer. docs/internals/formats.md has the frames.
import type { FrameOutput } from '../backends/contract';
import * as frames from '../daemon/wire/frames';

export const VERSION = 1;
/** How much may wait for a command: of a capture, and of rows. What comes beyond that is dropped. */
export const [CAPTURE_ROOM, ROWS_ROOM] = [8 << 20, 64 << 20];
/** The values of LISTED. */
export const [ALL, ONLY_OWN, TOO_MANY] = [0, 1, 2];

/** An empty list lets all pass. */
export interface Filter {
  domains: number[];
  ports: number[];
  excludedPorts: number[];
}

export interface Request {
  version: number;
  /** The same on all connections of one command. */
  token: string;
  /** Without it, each item of the answer is a row in JSON. With it, each is a record. */
  capture?: Filter | undefined;
}

/** A handle that can be asked. */
export interface Source {
  readonly uid: number;
  readonly pid: number;
  /** Returns what has a capture end its answer. */
  ask(request: Request, to: Answer): () => void;
}

export const roomFor = ({ capture }: Request): number => (capture ? CAPTURE_ROOM : ROWS_ROOM);

/** For something that has to do with these peers, and has these ports at its ends. */
export function passes(filter: Filter, domains: unknown[], ports: unknown[]): boolean {
  return (
    (filter.domains.length === 0 || filter.domains.some((it) => domains.includes(it))) &&
    (filter.ports.length === 0 || filter.ports.some((it) => ports.includes(it))) &&
    !filter.excludedPorts.some((it) => ports.includes(it))
  );
}

/** Throws for anything but a request of this version. */
export function parseRequest(payload: Buffer): Request {
  const { version, token, capture } = JSON.parse(payload.toString()) as Request;
  const lists = capture ? [capture.domains, capture.ports, capture.excludedPorts] : [];
  const isSound = version === VERSION && typeof token === 'string' && lists.every(Array.isArray);
  if (!isSound) throw frames.violation('that is no request');
  return { version, token, capture };
}

/** It never waits for the command. Each frame says how many items were dropped before it. */
export class Answer {
  private dropped = 0;

  constructor(
    private readonly output: FrameOutput,
    private readonly id: number,
    private readonly room: number,
  ) {}

  begin(): void {
    this.output.send(frames.READY, this.id);
  }

  add(parts: readonly Uint8Array[], droppedBefore = 0): void {
    this.dropped += droppedBefore;
    const size = parts.reduce((sum, { length }) => sum + length, 0);
    const fits = size <= frames.LARGEST_DATA && this.output.unsent + size <= this.room;
    if (fits) this.output.send(frames.ITEM, this.id, this.dropped, parts);
    this.dropped = fits ? 0 : this.dropped + 1;
  }

  /** @param isWhole - False if the handle has gone without a word. */
  end(isWhole: boolean, droppedBefore = 0): void {
    this.output.send(isWhole ? frames.DONE : frames.GONE, this.id, this.dropped + droppedBefore);
  }
}
