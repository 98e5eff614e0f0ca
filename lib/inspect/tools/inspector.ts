// The commands' side of looking: it finds the doors in this domain, knocks, and fetches the answers.
import { ArgoError } from '../../abi/errors';
import { type OpenOptions, resolveOptions } from '../../backends/options';
import { scheduler } from '../../domain/scheduler';
import { lookup } from '../../host/names';
import type { Transport } from '../../transports/contract';
import { openTransport } from '../../transports/open';
import { doorPrefix } from '../door';
import {
  AnswerFile,
  answerName,
  ASKER_LOCK,
  CAPTURE_ROOM,
  type Filter,
  type Request,
  ROWS_ROOM,
  VERSION,
} from './answer-file';
import {
  allPids,
  commandOf,
  deletedName,
  filesOf,
  innerPidOf,
  openDeleted,
  type OpenFile,
  stateOf,
  targetOf,
} from './processes';

const [FIRST_LOOK_MS, SLOWEST_LOOK_MS] = [5, 100];

/** A process that uses Argo, and gives no answer. */
export interface Silence {
  pid: number;
  command: string;
  /** `no-door`: it is of an older release, or is another program, or cannot make files. */
  reason: 'stopped' | 'timeout' | 'no-door' | 'bad-answer';
}

export function silence(pid: number, reason: Silence['reason']): Silence {
  return { pid, command: commandOf(pid), reason };
}

/** Keeps the process alive meanwhile. */
async function pause(ms: number): Promise<void> {
  scheduler.hold(1);
  await new Promise<void>((resolve) => scheduler.after(ms, resolve));
  scheduler.hold(-1);
}

function knock(door: OpenFile, request: Request): boolean {
  const file = openDeleted(door, 'FIFO');
  const written = file?.write(Buffer.from(`${JSON.stringify(request)}\n`)) ?? 0;
  file?.close();
  return written > 0;
}

function fetchAnswer(pid: number, { token, capture }: Request): AnswerFile | undefined {
  const found = filesOf(pid).find((each) => deletedName(each) === answerName(token));
  const file = found && openDeleted(found, 'File');
  if (!file) return undefined;
  const answer = new AnswerFile(file, capture ? CAPTURE_ROOM : ROWS_ROOM);
  file.lock(ASKER_LOCK);
  answer.set('attached', 1);
  return answer;
}

export class Inspector {
  private constructor(private readonly transport: Transport) {}

  /** Looks at the domain in which open() would open with these options. */
  static async open(options: OpenOptions): Promise<Inspector> {
    const { transport } = await openTransport(resolveOptions(options));
    if (transport.crossProcess) return new Inspector(transport);
    transport.lifetime.close();
    throw new ArgoError(
      'ENOTSUP',
      'open',
      undefined,
      'other processes are out of reach without the native addon',
    );
  }

  get domain(): number {
    return this.transport.domain;
  }

  async idOf(domain: number | { name: string }): Promise<number> {
    return typeof domain === 'number' ? domain : lookup(this.transport.host, domain.name);
  }

  /** Empty where this domain may not read them. */
  async names(): Promise<Map<number, string>> {
    const entries = await this.transport.host.list().catch(() => []);
    return new Map(entries.flatMap(({ domain, name }) => (name === null ? [] : [[domain, name]])));
  }

  /** A door for each handle, and the processes that use Argo here without one. */
  survey(): { doors: OpenFile[]; doorless: Silence[] } {
    const { transport } = this;
    const prefix = doorPrefix(transport);
    const files = allPids().flatMap(filesOf);
    const doors = files.filter((file) => deletedName(file)?.startsWith(prefix));

    // Without a door, a process counts if it holds a ring here, or one of the driver's devices.
    const { place } = transport;
    const usesArgo = ({ target }: OpenFile): boolean =>
      place === undefined
        ? /^\/(dev\/argo_\w+|run\/xen-argo\/locks)$/.test(target)
        : target === `${place}/locks`;
    const users = new Set(files.filter(usesArgo).map(({ pid }) => pid));
    for (const { pid } of doors) users.delete(pid);
    const holders = new Set(users.size > 0 ? transport.heldRings?.().map(({ pid }) => pid) : []);
    const hasDevice = (pid: number): boolean =>
      files.some((file) => file.pid === pid && file.target.startsWith('/dev/argo_'));
    const doorless = [...users].filter((pid) => holders.has(innerPidOf(pid)) || hasDevice(pid));
    return { doors, doorless: doorless.map((pid) => silence(pid, 'no-door')) };
  }

  /** The answer's file, which the caller closes. Undefined if the handle has closed meanwhile. */
  async ask(
    door: OpenFile,
    timeoutMs: number,
    capture?: Filter,
  ): Promise<AnswerFile | Silence | undefined> {
    const { pid } = door;
    const token = crypto.randomUUID().replaceAll('-', '');
    const request = { version: VERSION, token, until: Date.now() + timeoutMs, capture };
    if (stateOf(pid) === 'stopped') return silence(pid, 'stopped');
    const isHeard = knock(door, request);
    let answer;
    for (let ms = FIRST_LOOK_MS; ; ms = Math.min(2 * ms, SLOWEST_LOOK_MS)) {
      await pause(ms);
      answer ??= fetchAnswer(pid, request);
      if (answer && (capture || answer.get('written') > 0)) return answer;
      const isThere = targetOf(door.link) === door.target;
      if (isThere && isHeard && Date.now() < request.until) continue;
      answer?.file.close();
      return isThere ? silence(pid, 'timeout') : undefined;
    }
  }

  close(): void {
    this.transport.lifetime.close();
  }
}
