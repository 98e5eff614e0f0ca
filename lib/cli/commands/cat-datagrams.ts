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
  type?: number;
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

/** Copies messages to stdout. */
function receive(socket: DatagramSocket, { sendOnly, lines, label }: DatagramOptions): void {
  socket.on('message', (data, from) => {
    noteProgress();
    if (sendOnly) return;
    const text = label ? labelled(data, from) : lines ? asLines(data) : data;
    if (!output().write(text)) socket.pause();
  });
  output().on('drain', () => socket.resume());
}

/** Sends the input to whoever wrote last. A domain that is full or gone holds up no other. */
async function answerCallers(socket: DatagramSocket, options: DatagramOptions): Promise<void> {
  let caller: Address | undefined;
  let onNewDomain = (): void => undefined;
  socket.on('message', (_data, from) => {
    if (from.domain !== caller?.domain) onNewDomain();
    caller = from;
  });
  await new Promise<void>((resolve) => (onNewDomain = resolve));

  const unsent = new Set<Promise<unknown>>();
  for await (const piece of messagesToSend(options)) {
    await new Promise<void>((resolve) => {
      onNewDomain = resolve;
      const sending: Promise<unknown> = socket
        .send(piece, caller!)
        .catch((error: unknown) => {
          complainSparingly(error);
          process.exitCode = 1;
        })
        .finally(() => {
          unsent.delete(sending);
          resolve();
        });
      unsent.add(sending);
    });
  }
  await Promise.all(unsent);
}

export async function exchangeDatagrams(argo: Argo, options: DatagramOptions): Promise<void> {
  const { type, quitAfter } = options;
  const call = options.listen ? undefined : await callingSocket(argo, options, type);
  const socket = call?.socket ?? (await listeningSocket(argo, options, type));
  receive(socket, options);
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
