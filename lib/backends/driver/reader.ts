// Receiving from streams. All share one buffer, so an idle connection holds none.
import { ERRNO } from '../../abi/errno';
import type { Descriptor } from './descriptor';

/** The three segments that the driver holds for a descriptor. */
const SIZE = 96 << 10;

let scratch: Buffer | undefined;

/** What has arrived, valid until the next call. Or 'nothing' for now, or 'end' after the peer's RST. */
export function readStream(descriptor: Descriptor): Buffer | 'nothing' | 'end' {
  const count = descriptor.receive((scratch ??= Buffer.allocUnsafeSlow(SIZE)));
  if (count <= 0) return count === -ERRNO.EAGAIN ? 'nothing' : 'end';
  return scratch.subarray(0, count);
}
