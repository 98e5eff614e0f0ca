// cat -u.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';

import type { Address, Argo, DatagramSocket } from '../..';
import { complainSparingly } from '../messages';
import { callingSocket, listeningSocket, type PeerOptions } from '../peers';
import { input, inputPieces } from '../stdio/input';
import { asLines, labelled, linesOf } from '../stdio/lines';
import { output } from '../stdio/output';
import { endAtSignal, isStopping, noteProgress } from '../stop';

const [DEFAULT_SIZE, DEFAULT_LINE_SIZE] = [1024, 32768];

export interface DatagramOptions extends PeerOptions {
  size?: number;
  lines?: boolean;
  label?: boolean;
  quitAfter?: number;
  sendOnly?: boolean;
  recvOnly?: boolean;
}

async function* messagesToSend({ lines, size }: DatagramOptions): AsyncGenerator<Buffer> {
  const all = lines
    ? linesOf(input(), size ?? DEFAULT_LINE_SIZE)
    : inputPieces(size ?? DEFAULT_SIZE);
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
