// cat -u.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';

import type { Address, Argo, DatagramSocket, Sender } from '../..';
import { complainSparingly, printable } from '../messages';
import { callingSocket, listeningSocket, type PeerOptions } from '../peers';
import { input, inputPieces } from '../stdio/input';
import { output } from '../stdio/output';
import { endAtSignal, isStopping, noteProgress } from '../stop';

const [DEFAULT_SIZE, DEFAULT_LINE_SIZE] = [1024, 32768];
const NEWLINE = Buffer.from('\n');

export interface DatagramOptions extends PeerOptions {
  size?: number;
  lines?: boolean;
  label?: boolean;
  quitAfter?: number;
  sendOnly?: boolean;
  recvOnly?: boolean;
}

/** Each line with its newline. A line of more than `size` bytes goes in pieces, and is reported. */
async function* inputLines(size: number): AsyncGenerator<Buffer> {
  let rest: Buffer = Buffer.alloc(0);
  let [number, reported] = [1, 0];
  for await (const chunk of input() as AsyncIterable<Buffer>) {
    rest = Buffer.concat([rest, chunk]);
    for (;;) {
      const length = rest.subarray(0, size).indexOf(NEWLINE) + 1;
      if (length === 0 && rest.length <= size) break;
      if (length > 0) {
        number++;
      } else if (reported < number) {
        reported = number;
        complainSparingly(`line ${number} is cut up: it is over --size, ${size} bytes`);
        process.exitCode = 1;
      }
      yield rest.subarray(0, length || size);
      rest = rest.subarray(length || size);
    }
  }
  if (rest.length > 0) yield rest;
}

/** With a newline at its end, so that the next sender's message starts a line of its own. */
function asLines(data: Buffer): Buffer {
  return data.length === 0 || data.at(-1) === NEWLINE[0] ? data : Buffer.concat([data, NEWLINE]);
}

/** Every line gets the label, and no control character that could hide it or fake another. */
function labelled(data: Buffer, from: Sender): string {
  const label = `${from.domain} ${printable(from.name ?? '-')}: `;
  const lines = asLines(data).toString().split(/\r?\n/).slice(0, -1);
  return lines.map((line) => `${label}${line.split('\t').map(printable).join('\t')}\n`).join('');
}

async function* messagesToSend({ lines, size }: DatagramOptions): AsyncGenerator<Buffer> {
  const all = lines ? inputLines(size ?? DEFAULT_LINE_SIZE) : inputPieces(size ?? DEFAULT_SIZE);
  for await (const message of all) {
    if (isStopping()) return;
    yield message;
  }
}

/** Sends the input to whoever wrote last. A domain that is full or gone holds up no other. */
async function answerCallers(socket: DatagramSocket, options: DatagramOptions): Promise<void> {
  let caller: Address | undefined;
  let onNewDomain = (): void => undefined;
  socket.on('message', (_data, from) => {
    if (from.domain !== caller?.domain) onNewDomain();
    caller = from;
  });
  const newDomain = (): Promise<void> => new Promise((resolve) => (onNewDomain = resolve));
  await newDomain();
  for await (const piece of messagesToSend(options)) {
    const sent = socket.send(piece, caller!).catch((error: unknown) => {
      complainSparingly(error);
      process.exitCode = 1;
    });
    await Promise.race([sent, newDomain()]);
  }
}

export async function exchangeDatagrams(argo: Argo, options: DatagramOptions): Promise<void> {
  const { quitAfter, sendOnly, lines, label } = options;
  const call = options.listen ? undefined : await callingSocket(argo, options);
  const socket = call?.socket ?? (await listeningSocket(argo, options));
  socket.on('message', (data, from) => {
    noteProgress();
    if (sendOnly) return;
    const text = label ? labelled(data, from) : lines ? asLines(data) : data;
    if (!output().write(text)) socket.pause();
  });
  output().on('drain', () => socket.resume());
  endAtSignal(() => socket.end());
  const send = async (): Promise<void> => {
    if (call) for await (const piece of messagesToSend(options)) await call.send(piece);
    else await answerCallers(socket, options);
    if (!call && quitAfter === undefined) return;
    await sleep(quitAfter ?? 0);
    await socket.end();
  };
  await Promise.all([once(socket, 'close'), options.recvOnly ? undefined : send()]);
}
