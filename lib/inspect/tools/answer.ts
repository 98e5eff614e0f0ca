// One handle's answer to a command. docs/formats.md has the frames.
import type { FrameOutput } from '../../backends/contract';
import * as frames from '../../daemon/wire/frames';
import type { Answer, Filter, Request } from '../contract';

export const VERSION = 1;
/** How much may wait for a command: of a capture, and of rows. What comes beyond that is dropped. */
export const [CAPTURE_ROOM, ROWS_ROOM] = [8 << 20, 64 << 20];
/** The values of LISTED. */
export const [ALL, ONLY_OWN, TOO_MANY] = [0, 1, 2];

export const roomFor = ({ capture }: Request): number => (capture ? CAPTURE_ROOM : ROWS_ROOM);

/** Throws for anything but a request of this version. */
export function parseRequest(payload: Buffer): Request {
  const { version, token, capture } = JSON.parse(payload.toString()) as Request;
  const filter: Filter | undefined = capture && { domains: capture.domains, ports: capture.ports };
  const isSound = version === VERSION && Object.values(filter ?? {}).every(Array.isArray);
  if (!isSound || typeof token !== 'string') throw frames.violation('that is no request');
  return { version, token, capture: filter };
}

/** It never waits for the command. Each frame says how many items were dropped before it. */
export class FramedAnswer implements Answer {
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
    if (size > frames.LARGEST_DATA || this.output.unsent + size > this.room) {
      this.dropped++;
      return;
    }
    this.output.send(frames.ITEM, this.id, this.dropped, parts);
    this.dropped = 0;
  }

  end(isWhole: boolean, droppedBefore = 0): void {
    this.output.send(isWhole ? frames.DONE : frames.GONE, this.id, this.dropped + droppedBefore);
  }
}
