import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';

import { type Command, Option } from 'commander';

import { type Argo, formatDomain } from '../..';
import { addDialingOptions, domain, domainsOption, size, uint32, UsageError } from '../arguments';
import { printable } from '../messages';
import * as peers from '../peers';
import { input, inputPieces } from '../stdio/input';
import { write } from '../stdio/output';
import { endAtSignal, noteProgress } from '../stop';
import { type Format, FORMATS, Meter } from './ttcp-meter';

/** With -u -s, a datagram up to this size marks the start or the end. */
const MARK_SIZE = 4;
/** How many bytes of datagrams may wait to be sent, which lets them go in batches. */
const IN_FLIGHT = 256 << 10;
/** As a kernel does with a socket's buffer, -b is raised to what works: one segment of the driver's. */
const LEAST_RING = 32_800;

type Host = peers.Destination['domain'];

interface TtcpOptions extends peers.PeerOptions {
  transmit?: boolean;
  receive?: boolean;
  datagram?: boolean;
  length: number;
  count: number;
  sink?: boolean;
  format: Format;
  verbose?: boolean;
  buffer?: number;
  blocks?: boolean;
  touch?: boolean;
  pause?: number;
  align: number;
  offset: number;
}

async function* source(options: TtcpOptions, meter: Meter): AsyncGenerator<Buffer> {
  const { sink, length, count, pause } = options;
  const printable = Buffer.from(Array.from({ length: 95 }, (_, i) => 32 + i));
  const pattern = Buffer.alloc(length, printable);
  function* copies(): Generator<Buffer> {
    for (let i = 0; i < count; i++) yield pattern;
  }
  let dueAt = performance.now();
  for await (const piece of sink ? copies() : inputPieces(length)) {
    meter.count(piece);
    yield piece;
    if (!pause) continue;
    // A timer cannot wait less than 1 ms, so shorter pauses add up.
    const now = performance.now();
    dueAt = Math.max(dueAt, now - 1) + pause / 1000;
    if (dueAt > now) await sleep(dueAt - now);
  }
}

/** Full blocks, and at the end what is left. */
async function* inBlocks(chunks: AsyncIterable<Buffer>, length: number): AsyncGenerator<Buffer> {
  let [block, filled] = [Buffer.allocUnsafe(length), 0];
  for await (const chunk of chunks) {
    for (let at = 0; at < chunk.length;) {
      const copied = chunk.copy(block, filled, at);
      at += copied;
      if ((filled += copied) < length) continue;
      yield block;
      [block, filled] = [Buffer.allocUnsafe(length), 0];
    }
  }
  if (filled > 0) yield block.subarray(0, filled);
}

async function transmitStream(argo: Argo, options: TtcpOptions, meter: Meter): Promise<void> {
  const stream = await peers.oneStream(argo, options);
  meter.say('connect');
  meter.start();
  stream.receipts.ask();
  await pipeline(source(options, meter), peers.ignoreData(stream));
}

async function receiveStream(argo: Argo, options: TtcpOptions, meter: Meter): Promise<void> {
  const stream = await peers.oneStream(argo, options);
  meter.say(`accept from ${stream.remoteAddress}`);
  meter.start();
  const chunks = stream.on('error', () => undefined).iterator({ destroyOnReturn: false });
  const pieces = options.blocks ? inBlocks(chunks, options.length) : chunks;
  for await (const data of pieces as AsyncIterable<Buffer>) {
    meter.count(data, options.touch);
    if (!options.sink) await write(data);
  }
  stream.receipts.send(true);
  stream.end();
}

async function transmitDatagrams(argo: Argo, options: TtcpOptions, meter: Meter): Promise<void> {
  const { send } = await peers.callingSocket(argo, options);
  const mark = Buffer.alloc(MARK_SIZE);
  meter.start();
  if (options.sink) await send(mark);
  const atOnce = options.sink && !options.pause ? IN_FLIGHT / (options.length + 64) : 1;
  const batch: Buffer[] = [];
  for await (const piece of source(options, meter)) {
    if (batch.push(piece) >= atOnce) await Promise.all(batch.splice(0).map(send));
  }
  await Promise.all(batch.map(send));
  // Argo loses nothing, so one mark is enough. Without -s, an empty datagram reads as the end.
  await send(options.sink ? mark : Buffer.alloc(0));
}

async function receiveDatagrams(argo: Argo, options: TtcpOptions, meter: Meter): Promise<void> {
  let started = false;
  const socket = await peers.listeningSocket(argo, options);
  endAtSignal(() => socket.end());
  for await (const { data } of socket) {
    noteProgress();
    const isMark = data.length <= (options.sink ? MARK_SIZE : 0);
    if (!started) meter.start();
    if (isMark && (started || !options.sink)) return;
    started = true;
    if (!isMark) meter.count(data, options.touch);
    if (!options.sink) await write(data);
  }
}

function firstLine(host: Host | undefined, options: TtcpOptions): string {
  const { length, count, align, offset, port, buffer, datagram } = options;
  const settings = `buflen=${length}, nbuf=${count}, align=${align}/${offset}, port=${port}`;
  const name = typeof host === 'number' ? formatDomain(host) : host?.name;
  const target = name === undefined ? '' : `  -> ${printable(name)}`;
  return `${settings}${buffer ? `, sockbufsize=${buffer}` : ''}  ${datagram ? 'udp' : 'tcp'}${target}`;
}

export function define(command: Command): void {
  addDialingOptions(command, ['receive'])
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
    .option(
      '-b, --buffer <bytes>',
      'as --ring-size, rounded up to a size that works',
      size(0, (1 << 24) - 64),
    )
    .option('--pause <microseconds>', "with -t: wait between writes, as ttcp-argo's -w", uint32)
    .option('-B, --blocks', 'with -r: write only full blocks of the size that -l gives')
    .option('-T, --touch', 'with -r: read each byte that arrives')
    .option('-v, --verbose', 'also report the rate for each second of CPU time')
    // Scripts that were written for ttcp-argo pass these.
    .option('-D, --no-delay', 'no effect: writes are never held back')
    .option('-A, --align <bytes>', 'no effect', uint32, 16384)
    .option('-O, --offset <bytes>', 'no effect', uint32, 0)
    .option('-I, --interface <name>', 'no effect')
    .option('-4, --ipv4', 'no effect')
    .option('-6, --ipv6', 'no effect')
    .action(async (host: Host | undefined, options: TtcpOptions) => {
      const { transmit, receive, datagram, length, buffer } = options;
      if (buffer) options.ringSize ??= Math.max(Math.ceil(buffer / 16) * 16, LEAST_RING);
      if (host === undefined ? !receive : !transmit) throw new UsageError('use -t HOST or -r');
      if (transmit && datagram && options.sink && length <= MARK_SIZE) {
        throw new UsageError(`with -u -s, -l must be more than ${MARK_SIZE}`);
      }
      if (transmit && !options.sink) input();
      const meter = new Meter(transmit ? 't' : 'r', options.format);
      meter.say(firstLine(host, options));
      const [send, take] = datagram
        ? [transmitDatagrams, receiveDatagrams]
        : [transmitStream, receiveStream];
      await peers.withArgo(command, async (argo) => {
        if (host === undefined) await take(argo, { ...options, listen: true }, meter);
        else await send(argo, { ...options, domain: [host] }, meter);
        meter.report(options.verbose);
      });
    });
}
