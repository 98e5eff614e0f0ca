// The commands' view of a domain: its doors, its daemon, its processes and its peers' names.
import { ArgoError, hasCode } from '../../abi/errors';
import type { Backend } from '../../backends/contract';
import { openBackend } from '../../backends/open';
import { type OpenOptions, resolveOptions } from '../../backends/options';
import { lookup } from '../../domains/names';
import { unixStreams } from '../../native/unix-streams';
import { readSetting } from '../../support/files';
import { doorFolders, pidOfDoor, sweepDoors, withShortPath } from '../door';

/** A process that uses Argo, and gives no answer. */
export interface Silence {
  pid: number;
  command: string;
  /** `no-door`: it holds rings, and cannot be reached. */
  reason: 'stopped' | 'timeout' | 'no-door' | 'bad-answer' | 'too-many';
}

export const commandOf = (pid: number): string => readSetting(`/proc/${pid}/comm`) ?? '';

export function isStopped(pid: number): boolean {
  return /\) [Tt] [^)]*$/.test(readSetting(`/proc/${pid}/stat`) ?? '');
}

export function silence(pid: number, reason: Silence['reason']): Silence {
  return { pid, command: commandOf(pid), reason };
}

export class Inspector {
  private constructor(
    private readonly backend: Backend,
    /** The daemon's socket, if that is how this process reaches Argo. */
    readonly daemon: string | undefined,
  ) {}

  /** Looks at the domain in which open() would open with these options. */
  static async open(options: OpenOptions): Promise<Inspector> {
    const choice = resolveOptions(options);
    const { backend } = await openBackend(choice);
    const daemon = backend.name === 'daemon' ? choice.daemon : undefined;
    if (backend.crossProcess) return new Inspector(backend, daemon);
    backend.lifetime.close();
    throw new ArgoError(
      'ENOTSUP',
      'open',
      undefined,
      'other processes are out of reach without the native addon',
    );
  }

  get domain(): number {
    return this.backend.domain;
  }

  async idOf(domain: number | { name: string }): Promise<number> {
    return typeof domain === 'number'
      ? domain
      : (await lookup(this.backend.domains, domain.name)).domain;
  }

  /** Empty where this domain may not read them. */
  async names(): Promise<Map<number, string>> {
    const entries = await this.backend.domains.list().catch(() => []);
    return new Map(entries.flatMap(({ domain, name }) => (name === null ? [] : [[domain, name]])));
  }

  /** `isPartial` if a folder of doors is closed to this user. */
  doors(): { doors: string[]; isPartial: boolean } {
    let isPartial = false;
    const doors = doorFolders(this.backend).flatMap((folder) => {
      try {
        return sweepDoors(this.backend, folder);
      } catch (error) {
        if (hasCode(error, 'EACCES')) isPartial = true;
        else if (!hasCode(error, 'ENOENT', 'ENOTDIR')) throw error;
        return [];
      }
    });
    return { doors, isPartial };
  }

  /** A descriptor or -errno. Another user may have put a link in a door's place, to any socket. */
  connect(path: string): number {
    const connect = (to: string): number => unixStreams().connect(Buffer.from(to));
    try {
      return path === this.daemon ? connect(path) : withShortPath(path, connect);
    } catch (error) {
      return (error as { errno: number }).errno;
    }
  }

  /** The processes that hold rings here, and have no door. */
  doorless(): Silence[] {
    const holders = (): number[] =>
      (this.backend.heldRings?.() ?? []).filter(({ alive }) => alive).map(({ pid }) => pid);
    const suspects = new Set(holders());
    for (const door of this.doors().doors) suspects.delete(pidOfDoor(door));
    // One may have ended meanwhile.
    const remaining = suspects.size > 0 ? holders() : [];
    return [...suspects]
      .filter((pid) => remaining.includes(pid))
      .map((pid) => silence(pid, 'no-door'));
  }

  close(): void {
    this.backend.lifetime.close();
  }
}
