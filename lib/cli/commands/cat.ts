import { type Command, Option } from 'commander';

import type { ArgoStream } from '../..';
import { duration, size, uint32, UsageError } from '../arguments';
import { codeOf } from '../messages';
import { addPeerOptions, ignoreData, oneStream, withArgo } from '../peers';
import { input, inputIsStored } from '../stdio/input';
import { endOutput, output } from '../stdio/output';
import { showProgress } from '../stdio/progress';
import { Pump } from '../stdio/pump';
import { type DatagramOptions, exchangeDatagrams } from './cat-datagrams';

const NOT_TAKEN = 'the peer failed, or left before it had taken all of the input';

interface CatOptions extends DatagramOptions {
  datagram?: boolean;
  shutdown: boolean;
  progress: boolean;
}

/** Copies both ways until both have ended, or one has and the other has no point. */
async function converse(stream: ArgoStream, options: CatOptions): Promise<void> {
  stream.receipts.ask();
  const feed = options.recvOnly ? undefined : new Pump(input(), stream);
  const received = options.sendOnly ? undefined : new Pump(stream, output());
  const typed = feed !== undefined && process.stdin.isTTY;
  let inputEnded = !feed;
  // A peer may answer and leave without waiting for the end of our input.
  const peerMayLeave = (): boolean =>
    (feed?.upToDate ?? true) && (inputEnded || stream.bytesRead > 0 || stream.bytesWritten === 0);

  await new Promise<unknown>((resolve, reject) => {
    stream.on('error', (error) => {
      if (!stream.readableEnded) reject(error);
      else if (peerMayLeave() && stream.isDelivered) resolve(error);
      else reject(new Error(`${NOT_TAKEN} (${codeOf(error)!})`));
    });
    stream.on('close', resolve);
    stream.on('end', () => {
      endOutput();
      void received?.flush().then(stream.receipts.send.bind(stream.receipts));
      const typing = typed && (stream.bytesRead > 0 || !process.stdout.isTTY);
      if (inputEnded || typing || (!stream.extended && peerMayLeave())) stream.end();
    });
    if (options.sendOnly) ignoreData(stream).once('finish', resolve as () => void);
    if (!feed) return;

    input().on('error', (error) => {
      reject(new Error(`cannot read stdin: ${error.message}`));
    });
    input().on('end', () => {
      inputEnded = true;
      // Ending closes both ways with the driver. With no input at all, we are here to receive.
      const receiving = !stream.extended && stream.bytesWritten === 0 && !inputIsStored();
      const mayEnd = options.sendOnly ?? (options.shutdown && !receiving);
      if (mayEnd || stream.readableEnded) stream.end();
    });
  });
  if (!feed || typed) return;
  await feed.settle(inputIsStored());
  if (!feed.upToDate) throw new Error(NOT_TAKEN);
}

export function define(cat: Command): void {
  addPeerOptions(cat)
    .description('join stdin and stdout to a peer, as netcat does')
    .option('--send-only', 'ignore what the peer sends, and quit at the end of input')
    .addOption(new Option('--recv-only', 'leave stdin alone').conflicts('sendOnly'))
    .option('--no-shutdown', 'at the end of input, wait for the peer to end the stream')
    .option('--no-progress', 'show no figures on the terminal')
    .option('-u, --datagram', 'use datagrams')
    .option('--type <number>', 'with -u: the message type (hatch uses 0)', uint32)
    .option(
      '--size <bytes>',
      'with -u: the largest datagram to send (default: 1024, or 32k with --lines)',
      size(1, 65536),
    )
    .option(
      '--lines',
      'with -u: send a datagram for each line, and end each that comes with a newline',
    )
    .addOption(
      new Option('--label', "as --lines, with the sender's id and name before each line").implies({
        lines: true,
      }),
    )
    .option('-q, --quit-after <seconds>', 'with -u: listen so long after the input ends', duration)
    .action(async (options: CatOptions) => {
      const needsDatagrams = ['type', 'size', 'lines', 'quitAfter'].some((name) => name in options);
      if (needsDatagrams && !options.datagram) {
        throw new UsageError('--type, --size, --lines, --label and --quit-after need -u');
      }
      const stdin = options.recvOnly ? undefined : input();
      await withArgo(cat, async (argo) => {
        if (options.datagram) return exchangeDatagrams(argo, options);
        const stream = await oneStream(argo, options);
        await converse(stream, options).finally(options.progress ? showProgress(stream) : null);
      });
      // The process can end although the input has not.
      stdin?.destroy();
    });
}
