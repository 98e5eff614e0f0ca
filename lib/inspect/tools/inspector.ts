// Puts one question to all the handles in a domain at once, so that one that is silent holds up no other.
import { ERRNO } from '../../abi/errno';
import { ArgoError, hasCode } from '../../abi/errors';
import type { Backend } from '../../backends/contract';
import { openBackend } from '../../backends/open';
import { type OpenOptions, resolveOptions } from '../../backends/options';
import { Poller } from '../../daemon/wire/poller';
import { lookup } from '../../domains/names';
import { scheduler } from '../../loop/scheduler';
import { check } from '../../native/system';
import { now } from '../../support/clock';
import { readSetting } from '../../support/files';
import { type Filter, type Request, VERSION } from '../answer';
import { doorFolders, pidOfDoor, sweepDoors, withShortPath } from '../door';
import { Connection, type Reply } from './connection';

const POLL_MS = 5;

/** A process that uses Argo, and gives no answer. */
export interface Silence {
  pid: number;
  command: string;
  /** `no-door`: it holds rings, and cannot be reached. */
  reason: 'stopped' | 'timeout' | 'no-door' | 'bad-answer' | 'too-many';
}

/** The options of both commands. */
export interface Inquiry {
  timeout: number;
  domain?: (number | { name: string })[];
  port?: number[];
  excludePort?: number[];
}

export const commandOf = (pid: number): string => readSetting(`/proc/${pid}/comm`) ?? '';

/** Keeps the process alive meanwhile. */
export async function pause(ms: number): Promise<void> {
  scheduler.hold(1);
  await new Promise<void>((resolve) => scheduler.after(ms, resolve));
  scheduler.hold(-1);
}

export class Inspector {
  /** Whoever has dealt with a reply for good deletes it. */
  readonly replies = new Set<Reply>();
  /** By the socket's path. */
  readonly connections = new Map<string, Connection>();
  /** By pid, with the first reason for each. */
  readonly silences = new Map<number, Silence>();
  onSilence: ((silence: Silence) => void) | undefined;
  /** Whether there are processes, or may be, that this user cannot look into. */
  isPartial = false;
  private readonly poller = new Poller();
  private readonly token = crypto.randomUUID();

  private constructor(
    readonly backend: Backend,
    /** The daemon's socket, if that is how this process reaches Argo. */
    private readonly daemon: string | undefined,
    private readonly timeoutMs: number,
    readonly filter: Filter,
  ) {}

  /** Looks at the domain in which open() would open with these options. */
  static async open(options: OpenOptions, inquiry: Inquiry): Promise<Inspector> {
    const { timeout, domain = [], port: ports = [], excludePort: excludedPorts = [] } = inquiry;
    const choice = resolveOptions(options);
    const { backend } = await openBackend(choice);
    const why = 'other processes are out of reach without the native addon';
    if (!backend.crossProcess) throw new ArgoError('ENOTSUP', 'open', undefined, why);
    const domains = [];
    for (const it of domain)
      domains.push(typeof it === 'number' ? it : (await lookup(backend.domains, it.name)).domain);
    const daemon = backend.name === 'daemon' ? choice.daemon : undefined;
    return new Inspector(backend, daemon, timeout, { domains, ports, excludedPorts });
  }

  /** Empty where this domain may not read them. */
  async names(): Promise<Map<number, string>> {
    const entries = await this.backend.domains.list().catch(() => []);
    return new Map(entries.flatMap(({ domain, name }) => (name === null ? [] : [[domain, name]])));
  }

  /** Asks at each door that it has no connection to, and reports the processes that have none. */
  search(capture?: Filter): void {
    const { daemon, connections, poller } = this;
    const request: Request = { version: VERSION, token: this.token, capture };
    const holders = this.ringHolders();
    const doors = this.doors();
    for (const [path, { wire }] of connections) if (wire.isEnded) connections.delete(path);
    for (const path of daemon ? [daemon, ...doors] : doors) {
      if (connections.has(path)) continue;
      const fd = this.connect(path);
      if (fd >= 0)
        connections.set(path, new Connection(this, poller, fd, request, path === daemon));
      else if (fd === -ERRNO.EACCES) this.isPartial = true;
      else if (fd === -ERRNO.EAGAIN) this.report(pidOfDoor(path) || 0, 'too-many');
      else if (fd !== -ERRNO.ENOENT && fd !== -ERRNO.ECONNREFUSED) check(fd, 'connect', path);
    }
    for (const door of doors) holders.delete(pidOfDoor(door));
    // One may have ended meanwhile.
    for (const pid of holders.size > 0 ? this.ringHolders() : [])
      if (holders.has(pid)) this.report(pid, 'no-door');
  }

  report(pid: number, reason: Silence['reason'] | undefined): void {
    if (!reason || this.silences.has(pid)) return;
    this.silences.set(pid, { pid, command: commandOf(pid), reason });
    this.onSilence?.(this.silences.get(pid)!);
  }

  /** Why a reply that is awaited is not worth waiting for, if it is not. */
  silenceOf({ pid, heardAt }: Reply): Silence['reason'] | undefined {
    if (/\) [Tt] [^)]*$/.test(readSetting(`/proc/${pid}/stat`) ?? '')) return 'stopped';
    return now() - heardAt > this.timeoutMs ? 'timeout' : undefined;
  }

  /** Whether any open reply that `isAwaited` picks is worth waiting for. */
  awaits(isAwaited: (reply: Reply) => boolean): boolean {
    return [...this.replies].some((it) => !it.end && isAwaited(it) && !this.silenceOf(it));
  }

  /** Waits while awaits() holds, and reports those that have not answered. */
  async settle(isAwaited: (reply: Reply) => boolean): Promise<void> {
    do await pause(POLL_MS);
    while (this.awaits(isAwaited));
    for (const it of this.replies)
      if (!it.end && isAwaited(it)) this.report(it.pid, this.silenceOf(it) ?? 'timeout');
  }

  close(): void {
    this.poller.close();
    this.backend.lifetime.close();
  }

  private doors(): string[] {
    return doorFolders(this.backend).flatMap((folder) => {
      try {
        return sweepDoors(this.backend, folder);
      } catch (error) {
        if (hasCode(error, 'EACCES')) this.isPartial = true;
        else if (!hasCode(error, 'ENOENT', 'ENOTDIR')) throw error;
        return [];
      }
    });
  }

  /** A descriptor or -errno. Another user may have put a link in a door's place, to any socket. */
  private connect(path: string): number {
    const connect = (to: string): number => this.poller.unix.connect(Buffer.from(to));
    try {
      return path === this.daemon ? connect(path) : withShortPath(path, connect);
    } catch (error) {
      return (error as { errno: number }).errno;
    }
  }

  private ringHolders(): Set<number> {
    const rings = this.backend.heldRings?.() ?? [];
    return new Set(rings.filter(({ alive }) => alive).map(({ pid }) => pid));
  }
}
