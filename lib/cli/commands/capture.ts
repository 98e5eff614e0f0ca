import * as fs from 'node:fs';
import type { Writable } from 'node:stream';

import type { Command } from 'commander';

import { inspectionTools } from '../../bundle';
import { duration, integer, path as pathArgument, UsageError } from '../arguments';
import { complain, say } from '../messages';
import { output } from '../stdio/output';
import { onStopSignal } from '../stop';
import { notAnswering, openInspector, PARTIAL, withInquiryOptions } from './connections';

interface Options {
  write: string;
  count?: number;
  duration?: number;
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

async function run(options: Options, command: Command): Promise<void> {
  if (options.write === '-' && process.stdout.isTTY) {
    throw new UsageError('a capture is not text. Use -w FILE, or pipe it to "tshark -r -"');
  }
  const inspector = await openInspector(command);
  const { capture } = inspectionTools();
  const out = openOutput(options.write);
  const stop = new AbortController();
  onStopSignal(['SIGINT', 'SIGTERM', 'SIGHUP'], stop.abort.bind(stop));
  inspector.onSilence = (silence) => {
    complain(notAnswering(silence));
  };
  const { count, dropped } = await capture(inspector, stop.signal, options.count ?? Infinity, {
    write: (data) => new Promise((resolve) => out.write(data, resolve)),
    onStarted() {
      if (inspector.isPartial) complain(PARTIAL);
      if (options.duration !== undefined) setTimeout(stop.abort.bind(stop), options.duration);
      say(`capturing in domain ${inspector.backend.domain}`);
    },
    onAttached(pid) {
      say(`attached to process ${pid}`);
    },
    onCut(pid) {
      complain(`process ${pid} has broken off, so its last packets may be missing`);
    },
  });
  say(`${count} packets captured, ${dropped} dropped`);
  process.exit(0);
}

export function define(command: Command): void {
  withInquiryOptions(command)
    .description("record the traffic of xen-argo's processes in this domain, as pcapng")
    .option('-w, --write <file>', 'where to write, or - for stdout', pathArgument, '-')
    .option('-c, --count <packets>', 'stop after so many packets', integer(1, 2 ** 53 - 1))
    .option('--duration <seconds>', 'stop after so long', duration)
    .action(run);
}
