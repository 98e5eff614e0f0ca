import { setTimeout as sleep } from 'node:timers/promises';

import { type Command, Option } from 'commander';

import type { Address, ArgoStream, DatagramSocket } from '..';
import { integer, seconds, uint32, UsageError } from './arguments';
import {
  addPeerOptions,
  destination,
  oneSocket,
  oneStream,
  type PeerOptions,
  withArgo,
} from './peers';
import { showProgress } from './progress';
import { endOutput, fileSize, inputPieces, write } from './stdio';

interface CatOptions extends PeerOptions {
  datagram?: boolean;
  type?: number;
  size: number;
  quitAfter?: number;
  sendOnly?: boolean;
  recvOnly?: boolean;
  shutdown: boolean;
  progress: boolean;
}

/** Copies both ways until both have ended, or one has and the other has no point. */
function converse(stream: ArgoStream, options: CatOptions): Promise<void> {
  const { stdin, stdout } = process;
  return new Promise((resolve, reject) => {
    let inputEnded = options.recvOnly ?? false;
    let unwritten = 0;
    // A peer may answer and leave without waiting for the end of our input.
    const peerMayLeave = (): boolean =>
      unwritten === 0 && (inputEnded || stream.bytesRead > 0 || stream.bytesWritten === 0);

    stream.on('error', (error) => {
      if (stream.readableEnded && peerMayLeave()) resolve();
      else reject(error);
    });
    stream.on('close', resolve);
    stream.on('end', () => {
      endOutput();
      const typing = stdin.isTTY && (stream.bytesRead > 0 || !stdout.isTTY);
      if (inputEnded || typing || (!stream.extended && peerMayLeave())) stream.end();
    });
    if (options.sendOnly) stream.on('finish', resolve).resume();
    else stream.pipe(stdout, { end: false });
    if (options.recvOnly) return;

    stdin.on('error', reject).on('data', (data: Buffer) => {
      if (stream.writableEnded) return;
      unwritten++;
      if (!stream.write(data, (error) => error ?? unwritten--)) stdin.pause();
    });
    stream.on('drain', () => stdin.resume());
    stdin.on('end', () => {
      inputEnded = true;
      // Ending closes both ways with the driver. With no input at all, we are here to receive.
      const receiving = !stream.extended && stream.bytesWritten === 0 && fileSize(0) === undefined;
      const mayEnd = options.sendOnly ?? (options.shutdown && !receiving);
      if (mayEnd || stream.readableEnded) stream.end();
    });
  });
}

/** A listener's input goes to whoever wrote last. */
async function exchangeDatagrams(socket: DatagramSocket, options: CatOptions): Promise<void> {
  let peer: Address | undefined = options.listen ? undefined : destination(options);
  let onPeer = (): void => undefined;
  const receive = async (): Promise<void> => {
    for await (const { data, from } of socket) {
      if (options.listen) peer = from;
      onPeer();
      if (!options.sendOnly) await write(process.stdout, data);
    }
  };
  const send = async (): Promise<void> => {
    if (!peer) await new Promise<void>((resolve) => (onPeer = resolve));
    for await (const piece of inputPieces(options.size)) await socket.send(piece, peer!);
    if (options.listen && options.quitAfter === undefined) return;
    await sleep(options.quitAfter ?? 0);
    await socket.close();
  };
  await Promise.all([receive(), options.recvOnly ? undefined : send()]);
}

export function defineCat(program: Command): void {
  addPeerOptions(program.command('cat'))
    .description('join stdin and stdout to a peer, as netcat does')
    .option('--send-only', 'ignore what the peer sends, and quit at the end of input')
    .addOption(new Option('--recv-only', 'leave stdin alone').conflicts('sendOnly'))
    .option('--no-shutdown', 'at the end of input, wait for the peer to end the stream')
    .option('--no-progress', 'show no figures on the terminal')
    .option('-u, --datagram', 'use datagrams')
    .option('--type <number>', 'with -u: the message type (hatch uses 0)', uint32)
    .option('--size <bytes>', 'with -u: the largest datagram to send', integer(1, 65536), 1024)
    .option('-q, --quit-after <seconds>', 'with -u: listen so long after the input ends', seconds)
    .action(async (options: CatOptions, command: Command) => {
      const given = (name: string): boolean => command.getOptionValueSource(name) === 'cli';
      if (!options.datagram && ['type', 'size', 'quitAfter'].some(given)) {
        throw new UsageError('--type, --size and --quit-after need -u');
      }
      await withArgo(command, async (argo) => {
        if (options.datagram) {
          await exchangeDatagrams(await oneSocket(argo, options, options.type), options);
        } else {
          const stream = await oneStream(argo, options);
          await converse(stream, options).finally(options.progress ? showProgress(stream) : null);
        }
      });
      process.stdin.destroy();
    });
}
