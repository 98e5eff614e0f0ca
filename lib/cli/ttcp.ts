import { pipeline } from 'node:stream/promises';

import { type Command, Option } from 'commander';

import { type Argo, formatDomain } from '..';
import {
  domain,
  domainsOption,
  ringSizeOption,
  size,
  uint32,
  UsageError,
  waitOption,
} from './arguments';
import { input, inputPieces } from './input';
import { printable } from './messages';
import { output, write } from './output';
import {
  callingSocket,
  type Destination,
  listeningSocket,
  oneStream,
  type PeerOptions,
  withArgo,
} from './peers';
import { type Format, FORMATS, Meter } from './ttcp-meter';

/** With -u -s, a datagram up to this size marks the start or the end. */
const MARK_SIZE = 4;
/** How many bytes of datagrams may wait to be sent, which lets them go in batches. */
const IN_FLIGHT = 256 << 10;

interface TtcpOptions extends PeerOptions {
  transmit?: boolean;
  receive?: boolean;
  datagram?: boolean;
  length: number;
  count: number;
  sink?: boolean;
  format: Format;
}

async function* source({ sink, length, count }: TtcpOptions, meter: Meter): AsyncGenerator<Buffer> {
  const printable = Buffer.from(Array.from({ length: 95 }, (_, i) => 32 + i));
  const pattern = Buffer.alloc(length, printable);
  function* copies(): Generator<Buffer> {
    for (let i = 0; i < count; i++) yield pattern;
  }
  for await (const piece of sink ? copies() : inputPieces(length)) {
    meter.count(piece.length);
    yield piece;
  }
}

async function transmitStream(argo: Argo, options: TtcpOptions, meter: Meter): Promise<void> {
  const stream = await oneStream(argo, options);
  meter.say('connect');
  meter.start();
  await pipeline(source(options, meter), stream.resume());
}

async function receiveStream(argo: Argo, options: TtcpOptions, meter: Meter): Promise<void> {
  const stream = await oneStream(argo, options);
  meter.say(`accept from ${stream.remoteAddress}`);
  meter.start();
  await new Promise((resolve, reject) => {
    stream
      .on('error', reject)
      .on('end', resolve)
      .on('data', (data: Buffer) => {
        meter.count(data.length);
      });
    if (!options.sink) stream.pipe(output(), { end: false });
  });
  stream.end();
}

async function transmitDatagrams(argo: Argo, options: TtcpOptions, meter: Meter): Promise<void> {
  const { send } = await callingSocket(argo, options);
  const mark = Buffer.alloc(MARK_SIZE);
  meter.start();
  if (options.sink) await send(mark);
  let batch: Buffer[] = [];
  const flush = async (): Promise<void> => {
    await Promise.all(batch.map(send));
    batch = [];
  };
  for await (const piece of source(options, meter)) {
    if (batch.push(piece) * (options.length + 64) >= IN_FLIGHT || !options.sink) await flush();
  }
  await flush();
  // Argo loses nothing, so one mark is enough. Without -s, an empty datagram reads as the end.
  await send(options.sink ? mark : '');
}

async function receiveDatagrams(argo: Argo, options: TtcpOptions, meter: Meter): Promise<void> {
  let started = false;
  for await (const { data } of await listeningSocket(argo, options)) {
    const isMark = data.length <= (options.sink ? MARK_SIZE : 0);
    if (!started) meter.start();
    if (isMark && (started || !options.sink)) return;
    started = true;
    if (!isMark) meter.count(data.length);
    if (!options.sink) await write(data);
  }
}

function hostName(host: Destination['domain']): string {
  return typeof host === 'number' ? formatDomain(host) : printable(host.name);
}

export function define(command: Command): void {
  command
    .description('measure throughput, as ttcp-argo does')
    .argument('[host]', 'with -t: the domain to send to', domain)
    .option('-t, --transmit', 'send')
    .addOption(new Option('-r, --receive', 'receive').conflicts('transmit'))
    .option('-u, --datagram', 'use datagrams')
    .option('-p, --port <port>', 'the Argo port', uint32, 5001)
    .option('-l, --length <bytes>', 'the size of each write', size(1, 1 << 24), 8192)
    .option('-n, --count <count>', 'with -t -s: how many writes', uint32, 2048)
    .option('-s, --sink', 'send a pattern instead of stdin; discard instead of writing to stdout')
    .addOption(new Option('-f, --format <unit>', 'bits or bytes').choices(FORMATS).default('K'))
    .addOption(domainsOption('with -r: who may send, or "each" (repeatable)').conflicts('transmit'))
    .addOption(waitOption('with -t: wait for a receiver that is not up yet').conflicts('receive'))
    .addOption(ringSizeOption())
    .action(async (host: Destination['domain'] | undefined, options: TtcpOptions) => {
      const { transmit, receive, datagram, length, count, port } = options;
      if (host === undefined ? !receive : !transmit) throw new UsageError('use -t HOST or -r');
      if (transmit && datagram && options.sink && length <= MARK_SIZE) {
        throw new UsageError(`with -u -s, -l must be more than ${MARK_SIZE}`);
      }
      if (transmit && !options.sink) input();
      const meter = new Meter(transmit ? 't' : 'r', options.format);
      const target = host === undefined ? '' : `  -> ${hostName(host)}`;
      meter.say(
        `buflen=${length}, nbuf=${count}, align=16384/0, port=${port}  ${datagram ? 'udp' : 'tcp'}${target}`,
      );
      const [send, take] = datagram
        ? [transmitDatagrams, receiveDatagrams]
        : [transmitStream, receiveStream];
      await withArgo(command, async (argo) => {
        if (host === undefined) await take(argo, { ...options, listen: true }, meter);
        else await send(argo, { ...options, domain: [host] }, meter);
        meter.report();
      });
    });
}
