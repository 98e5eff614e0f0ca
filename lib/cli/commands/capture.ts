import * as fs from 'node:fs';
import type { Writable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';

import type { Command } from 'commander';

import { inspectionTools } from '../../bundle';
import * as settings from '../../support/settings';
import {
  backendOptions,
  domain,
  duration,
  integer,
  parser,
  uint32,
  UsageError,
} from '../arguments';
import { complain, exitAsIfBy, say } from '../messages';
import { output } from '../stdio/output';
import { notAnswering, PARTIAL, timeoutOption } from './connections';

/** How often the processes' records are written out while some come, and while none do. */
const [BUSY_MS, IDLE_MS] = [2, 20];
const NAMES_MS = 5000;
/** A process takes a request only up to a size. */
const MOST_FILTERS = 128;

type Domain = ReturnType<typeof domain>;

interface Options {
  write: string;
  domain?: Domain[];
  port?: number[];
  count?: number;
  duration?: number;
  timeout: number;
}

/** For an option that may be repeated, or hold a list with commas. */
function listOf<T>(parse: (text: string) => T): (text: string, before?: T[]) => T[] {
  return (text, before = []) => {
    const all = [
      ...before,
      ...settings
        .tidy(text)
        .split(',')
        .map((item) => parse(item)),
    ];
    if (all.length <= MOST_FILTERS) return all;
    throw new UsageError(`a capture takes at most ${MOST_FILTERS} domains and as many ports`);
  };
}

/** What crosses may be secret. An old file is replaced, since others may own it or have it open. */
function openPrivately(path: string): number {
  try {
    fs.accessSync(path, fs.constants.W_OK);
    if (fs.lstatSync(path).isFile()) fs.unlinkSync(path);
  } catch {
    // It is new, or stays in place as the target of a link does.
  }
  const fd = fs.openSync(path, fs.constants.O_WRONLY | fs.constants.O_CREAT, 0o600);
  const found = fs.fstatSync(fd);
  if (!found.isFile()) return fd;
  if (found.uid !== process.geteuid!()) {
    throw new Error(`it belongs to user ${found.uid}, who could read the capture`);
  }
  if (found.mode & 0o077) fs.fchmodSync(fd, 0o600);
  fs.ftruncateSync(fd);
  return fd;
}

function openOutput(path: string): Writable {
  if (path === '-') return output();
  const fail = (error: unknown): never => {
    complain(`cannot write to ${path}: ${(error as Error).message}`);
    process.exit(1);
  };
  try {
    return fs.createWriteStream(path, { fd: openPrivately(path) }).on('error', fail);
  } catch (error) {
    return fail(error);
  }
}

/** The first signal ends the capture in good order. A second ends the process, should its output be stuck. */
function untilSignal(): AbortSignal {
  const controller = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    process.off(signal, exitAsIfBy).on(signal, () => {
      if (controller.signal.aborted) exitAsIfBy(signal);
      controller.abort();
    });
  }
  return controller.signal;
}

async function capture(options: Options, command: Command): Promise<void> {
  if (options.write === '-' && process.stdout.isTTY) {
    throw new UsageError('a capture is not text. Use -w FILE, or pipe it to "tshark -r -"');
  }
  const { Capture, Inspector, Packets, pcapng } = inspectionTools();
  const inspector = await Inspector.open(backendOptions(command));
  const domains = await Promise.all((options.domain ?? []).map((each) => inspector.idOf(each)));
  const out = openOutput(options.write);
  const write = (data: Buffer): Promise<unknown> =>
    new Promise((resolve) => out.write(data, resolve));
  const packets = new Packets(new Map());
  const readNames = async (): Promise<void> => {
    const [before, names] = [packets.names, await inspector.names()];
    const news = new Map([...names].filter(([id, name]) => before.get(id) !== name));
    packets.names = names;
    if (news.size > 0) await write(pcapng.nameBlock(news));
  };
  await write(pcapng.fileHeader(inspector.domain));
  await readNames();

  const pids = new Set<number>();
  const records = new Capture(inspector, { domains, ports: options.port ?? [] }, options.timeout, {
    onAttached(pid) {
      if (!pids.has(pid)) say(`attached to process ${pid}`);
      pids.add(pid);
    },
    onSilence: (silence) => {
      complain(notAnswering(silence));
    },
    onCut(pid) {
      complain(`process ${pid} has broken off, so its last packets may be missing`);
    },
  });
  const signal = untilSignal();
  await records.start();
  if (records.isPartial) complain(PARTIAL);
  say(`capturing in domain ${inspector.domain}`);

  const { count: most = Infinity, duration: limit = Infinity } = options;
  const start = performance.now();
  let count = 0;
  for (let namesAt = start, isLast = false; !isLast && count < most;) {
    if (signal.aborted || performance.now() - start >= limit) records.stop();
    isLast = records.isOver;
    const blocks = records
      .take()
      .flatMap((record) => packets.of(record))
      .slice(0, most - count);
    count += blocks.length;
    // While this waits for a slow reader, the processes' buffers fill, and they drop and count.
    if (blocks.length > 0) await write(Buffer.concat(blocks));
    if (performance.now() - namesAt > NAMES_MS) {
      namesAt = performance.now();
      await readNames();
    }
    await sleep(blocks.length > 0 ? BUSY_MS : IDLE_MS);
  }
  await write(pcapng.statisticsBlock(Date.now(), records.dropped));
  say(`${count} packets captured, ${records.dropped} dropped`);
  process.exit(0);
}

export function define(command: Command): void {
  const file = parser((name, text) => (text === '-' ? text : settings.path(name, text)));
  command
    .description("record the traffic of xen-argo's processes in this domain, as pcapng")
    .option('-w, --write <file>', 'where to write, or - for stdout', file, '-')
    .option(
      '-d, --domain <domain>',
      'only with this peer, by id or name. Repeatable',
      listOf(domain),
    )
    .option('-p, --port <port>', 'only to or from this port. Repeatable', listOf(uint32))
    .option('-c, --count <packets>', 'stop after so many packets', integer(1, 2 ** 53 - 1))
    .option('--duration <seconds>', 'stop after so long', duration)
    .addOption(timeoutOption())
    .action(capture);
}
