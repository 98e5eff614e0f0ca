// cat -u.
import { once } from 'node:events';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';

import type { Address, Argo, DatagramSocket } from '..';
import { inputPieces } from './input';
import { complainSparingly } from './messages';
import { output } from './output';
import { callingSocket, listeningSocket, type PeerOptions } from './peers';

/** For how long, at the end, a peer that goes on sending can keep us. */
const LAST_LOOK_MS = 500;

export interface DatagramOptions extends PeerOptions {
  type?: number;
  size: number;
  quitAfter?: number;
  sendOnly?: boolean;
  recvOnly?: boolean;
}

/** Copies messages to stdout. Returns the function that takes those that a slow reader held back. */
function receive(socket: DatagramSocket, { sendOnly }: DatagramOptions): () => Promise<void> {
  let [count, ending] = [0, false];
  socket.on('message', (data) => {
    count++;
    if (!sendOnly && !output().write(data) && !ending) socket.pause();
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
async function answerCallers(socket: DatagramSocket, size: number): Promise<void> {
  let caller: Address | undefined;
  let onNewDomain = (): void => undefined;
  socket.on('message', (_data, from) => {
    if (from.domain !== caller?.domain) onNewDomain();
    caller = from;
  });
  await new Promise<void>((resolve) => (onNewDomain = resolve));

  const unsent = new Set<Promise<unknown>>();
  for await (const piece of inputPieces(size)) {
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
  const { type, size, quitAfter } = options;
  const call = options.listen ? undefined : await callingSocket(argo, options, type);
  const socket = call?.socket ?? (await listeningSocket(argo, options, type));
  const takeTheRest = receive(socket, options);
  const send = async (): Promise<void> => {
    if (call) for await (const piece of inputPieces(size)) await call.send(piece);
    else await answerCallers(socket, size);
    if (!call && quitAfter === undefined) return;
    await sleep(quitAfter ?? 0);
    await takeTheRest();
    await socket.close();
  };
  await Promise.all([once(socket, 'close'), options.recvOnly ? undefined : send()]);
}
