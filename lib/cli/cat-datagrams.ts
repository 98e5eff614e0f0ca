// cat -u.
import { once } from 'node:events';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';

import type { Address, Argo, DatagramSocket } from '..';
import { input, inputPieces } from './input';
import { asLines, labelled, linesOf } from './lines';
import { complainSparingly } from './messages';
import { output } from './output';
import { callingSocket, listeningSocket, type PeerOptions } from './peers';

/** For how long, at the end, a peer that goes on sending can keep us. */
const LAST_LOOK_MS = 500;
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

function messagesToSend({ lines, size }: DatagramOptions): AsyncGenerator<Buffer> {
  return lines ? linesOf(input(), size ?? DEFAULT_LINE_SIZE) : inputPieces(size ?? DEFAULT_SIZE);
}

/** Copies messages to stdout. Returns the function that takes those that a slow reader held back. */
function receive(socket: DatagramSocket, options: DatagramOptions): () => Promise<void> {
  const { sendOnly, lines, label } = options;
  let [count, ending] = [0, false];
  socket.on('message', (data, from) => {
    count++;
    if (sendOnly) return;
    const text = label ? labelled(data, from) : lines ? asLines(data) : data;
    if (!output().write(text) && !ending) socket.pause();
  });
  output().on('drain', () => ending || socket.resume());
  return async () => {
    ending = true;
    socket.resume();
    const deadline = performance.now() + LAST_LOOK_MS;
    for (let seen = -1; seen < count && performance.now() < deadline;) {
      seen = count;
      await nextTurn();
      await nextTurn();
    }
  };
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
  const takeTheRest = receive(socket, options);
  const send = async (): Promise<void> => {
    if (call) for await (const piece of messagesToSend(options)) await call.send(piece);
    else await answerCallers(socket, options);
    if (!call && quitAfter === undefined) return;
    await sleep(quitAfter ?? 0);
    await takeTheRest();
    await socket.close();
  };
  await Promise.all([once(socket, 'close'), options.recvOnly ? undefined : send()]);
}
