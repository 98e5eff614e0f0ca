import { XEN_ARGO_MAXIOV } from '../../../abi/constants';
import { MOST_KEPT_FOR_JOINING, WORTH_JOINING } from '../../../support/tuning';

/** Allocating for each write would cost more than the copy, in page faults and collections. */
let spare: Buffer | undefined;

/** The chunks as one, if they are many and small. It is at most twice as large as they are. */
export function join(chunks: readonly Uint8Array[], size: number): Buffer | undefined {
  if (chunks.length < XEN_ARGO_MAXIOV || size >= chunks.length * WORTH_JOINING) return undefined;
  const fits = spare !== undefined && size <= spare.length && spare.length <= 2 * size;
  const memory = fits ? spare! : Buffer.allocUnsafeSlow(size);
  spare = undefined;
  let offset = 0;
  for (const chunk of chunks) {
    memory.set(chunk, offset);
    offset += chunk.length;
  }
  return memory.subarray(0, size);
}

/** For what join() gave, once all of it has been sent. */
export function recycle({ buffer }: Buffer): void {
  if (buffer.byteLength <= MOST_KEPT_FOR_JOINING) spare = Buffer.from(buffer);
}
