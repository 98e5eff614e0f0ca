// cat -u --lines.
import type { Sender } from '../..';
import { complainSparingly, printable } from '../messages';

const NEWLINE = Buffer.from('\n');

/** Each line with its newline. A line of more than `size` bytes goes in pieces, and is reported. */
export async function* linesOf(
  chunks: AsyncIterable<Buffer>,
  size: number,
): AsyncGenerator<Buffer> {
  let rest: Buffer = Buffer.alloc(0);
  let [number, reported] = [1, 0];
  for await (const chunk of chunks) {
    rest = Buffer.concat([rest, chunk]);
    for (;;) {
      const length = rest.subarray(0, size).indexOf(NEWLINE) + 1;
      if (length === 0 && rest.length <= size) break;
      if (length > 0) {
        number++;
      } else if (reported < number) {
        complainSparingly(
          `line ${(reported = number)} is cut up: it is over --size, ${size} bytes`,
        );
        process.exitCode = 1;
      }
      yield rest.subarray(0, length || size);
      rest = rest.subarray(length || size);
    }
  }
  if (rest.length > 0) yield rest;
}

/** With a newline at its end, so that the next sender's message starts a line of its own. */
export function asLines(data: Buffer): Buffer {
  return data.length === 0 || data.at(-1) === NEWLINE[0] ? data : Buffer.concat([data, NEWLINE]);
}

/** Every line gets the label, and no control character that could hide it or fake another. */
export function labelled(data: Buffer, from: Sender): string {
  const label = `${from.domain} ${printable(from.name ?? '-')}: `;
  const lines = asLines(data).toString().split(/\r?\n/).slice(0, -1);
  return lines.map((line) => `${label}${line.split('\t').map(printable).join('\t')}\n`).join('');
}
