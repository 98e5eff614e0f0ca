// Receiving from streams. All share one buffer, so an idle connection holds none.
import { ERRNO } from '../../abi/errno';
import { receiveBuffer } from '../../native/receive-buffer';
import type { Descriptor } from './descriptor';

const SIZE = 96 << 10;

let spare: Buffer | undefined;

/** What has arrived, or 'nothing' for now, or 'end' after the peer's RST. */
export function readStream(descriptor: Descriptor): Buffer | 'nothing' | 'end' {
  const into = (spare ??= receiveBuffer(SIZE));
  const count = descriptor.receive(into);
  if (count <= 0) return count === -ERRNO.EAGAIN ? 'nothing' : 'end';
  if (count < SIZE / 2) return Buffer.from(into.subarray(0, count));
  spare = undefined;
  return into.subarray(0, count);
}
