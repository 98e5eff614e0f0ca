// Datagrams in one buffer, as they travel to the daemon and on a trunk: some 32-bit words, and then
// each message behind its length.

/** With their lengths, the messages take at most this. A larger message goes alone. */
export const BATCH_SIZE = 64 << 10;
export const MOST_IN_BATCH = 256;

/** Takes as many from the front of `messages` as make one batch. `words` gets their size. */
export function packBatch(
  words: (size: number) => number[],
  messages: readonly Uint8Array[],
): { batch: Buffer; count: number } {
  let [size, count] = [0, 0];
  for (const { length } of messages) {
    if (count === MOST_IN_BATCH || (count > 0 && size + 4 + length > BATCH_SIZE)) break;
    size += 4 + length;
    count++;
  }
  const head = words(size);
  const batch = Buffer.allocUnsafe(4 * head.length + size);
  let at = 0;
  for (const word of head) at = batch.writeUInt32LE(word, at);
  for (const message of messages.slice(0, count)) {
    at = batch.writeUInt32LE(message.length, at);
    batch.set(message, at);
    at += message.length;
  }
  return { batch, count };
}

/** The messages that follow the words. Undefined if there are none or too many, or a length is wrong. */
export function unpackBatch(bytes: Buffer): Buffer[] | undefined {
  const messages = [];
  let at = 0;
  while (at + 4 <= bytes.length && messages.length < MOST_IN_BATCH) {
    const start = at + 4;
    at = start + bytes.readUInt32LE(at);
    messages.push(bytes.subarray(start, at));
  }
  return at === bytes.length && messages.length > 0 ? messages : undefined;
}
