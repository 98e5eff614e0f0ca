// The names of users and groups. Node can look up only its own.
import { execFile } from 'node:child_process';
import { readFileSync, statSync } from 'node:fs';

import { hasCode } from '../../abi/errors';
import { now } from '../../support/clock';
import { unlessMissing } from '../../support/files';

/** Null if the account has no name, and undefined if that cannot be known. */
export type AccountName = string | null | undefined;
export type Database = 'passwd' | 'group';

/** The ids that systemd lends to units with `DynamicUser=`. */
const [FIRST_DYNAMIC, LAST_DYNAMIC] = [61184, 65519];
/** Sources that are on this machine, so that "not found" cannot mean "not reachable". */
const LOCAL_SOURCES = ['files', 'systemd'];
const REMEMBER_MS = 10_000;
const GETENT_MS = 3000;
const [MOST_GETENTS, MOST_IDS_AT_ONCE, MOST_REMEMBERED] = [4, 256, 4096];

/** The first name that each id has in lines of `name:password:id:...`. */
function namesIn(text: string): Map<number, string> {
  const found = [...text.matchAll(/^([^:#+\n][^:\n]*):[^:\n]*:(\d+):/gm)];
  return new Map(found.reverse().map(([, name, id]) => [Number(id), name!]));
}

function isRunning(pid: number): boolean {
  try {
    return pid > 0 && process.kill(pid, 0);
  } catch (error) {
    return hasCode(error, 'EPERM');
  }
}

export class Accounts {
  private readonly files = new Map<Database, { stamp: string; names: Map<number, string> }>();
  private readonly remembered = new Map<string, { until: number; name: Promise<AccountName> }>();
  private getents = 0;

  /** @param root - Where `etc` and `run` are. */
  constructor(private readonly root = '') {}

  /**
   * Never rejects.
   * @param pid - The process that has these ids, if there is one.
   */
  async names(database: Database, ids: readonly number[], pid?: number): Promise<AccountName[]> {
    try {
      const listed = this.listed(database);
      const isDynamic = (id: number): boolean => id >= FIRST_DYNAMIC && id <= LAST_DYNAMIC;
      const others = ids.filter((id) => !listed.has(id) && !isDynamic(id));
      const asked = others.length > 0 ? this.askSystem(database, others) : undefined;
      return await Promise.all(
        ids.map(
          async (id) =>
            listed.get(id) ?? (isDynamic(id) ? this.dynamic(database, id, pid) : asked?.get(id)),
        ),
      );
    } catch {
      return ids.map(() => undefined);
    }
  }

  private listed(database: Database): Map<number, string> {
    const path = `${this.root}/etc/${database}`;
    const status = statSync(path, { throwIfNoEntry: false });
    if (!status) return new Map();
    const stamp = `${status.ino} ${status.size} ${status.ctimeMs}`;
    const known = this.files.get(database);
    if (known?.stamp === stamp) return known.names;
    const names = namesIn(readFileSync(path, 'utf8'));
    this.files.set(database, { stamp, names });
    return names;
  }

  /**
   * systemd gives such an id to another unit once the processes of the first have ended. So its name
   * is never remembered, and counts only if the caller is still running after we have read it.
   */
  private async dynamic(database: Database, id: number, pid?: number): Promise<AccountName> {
    // systemd's record of the loan is there even where nsswitch.conf does not name systemd.
    const record = `${this.root}/run/systemd/dynamic-uid/${id}`;
    let name: AccountName;
    try {
      name = /^.+/.exec(readFileSync(record, 'utf8'))?.[0];
    } catch (error) {
      // With no record it is not on loan, and may be an ordinary account of a directory service.
      if (hasCode(error, 'ENOENT')) name = await this.askSystem(database, [id]).get(id);
      else name = (await this.getent(database, [id]))(id) ?? undefined;
    }
    return pid === undefined || isRunning(pid) ? name : undefined;
  }

  private askSystem(database: Database, ids: number[]): Map<number, Promise<AccountName>> {
    const [time, answers] = [now(), new Map<number, Promise<AccountName>>()];
    for (const id of ids) {
      const known = this.remembered.get(`${database} ${id}`);
      if (known && known.until > time) answers.set(id, known.name);
    }
    const fresh = ids.filter((id) => !answers.has(id)).slice(0, MOST_IDS_AT_ONCE);
    if (fresh.length === 0 || this.getents >= MOST_GETENTS) return answers;
    if (this.remembered.size > MOST_REMEMBERED) this.remembered.clear();
    const found = this.getent(database, fresh);
    for (const id of fresh) {
      const name = found.then((nameOf) => nameOf(id));
      this.remembered.set(`${database} ${id}`, { until: time + REMEMBER_MS, name });
      answers.set(id, name);
    }
    return answers;
  }

  /** Asks the sources in nsswitch.conf, such as LDAP, in a child, since they may take their time. */
  private async getent(database: Database, ids: number[]): Promise<(id: number) => AccountName> {
    if (this.getents >= MOST_GETENTS) return () => undefined;
    this.getents++;
    try {
      const sources = this.sources(database);
      if (sources.every((source) => source === 'files')) return () => null;
      const [output, isComplete] = await new Promise<[string, boolean]>((resolve) => {
        const options = { timeout: GETENT_MS, killSignal: 'SIGKILL' } as const;
        execFile('getent', [database, ...ids.map(String)], options, (error, stdout) => {
          // 2 says that some were not found.
          resolve([stdout, !error || error.code === 2]);
        });
      });
      const names = namesIn(output);
      const isSure = isComplete && sources.every((source) => LOCAL_SOURCES.includes(source));
      return (id) => names.get(id) ?? (isSure ? null : undefined);
    } catch {
      return () => undefined;
    } finally {
      this.getents--;
    }
  }

  private sources(database: Database): string[] {
    const text = unlessMissing(() => readFileSync(`${this.root}/etc/nsswitch.conf`, 'utf8'));
    const line = new RegExp(`^\\s*${database}:([^#\\n]*)`, 'm').exec(text ?? '')?.[1] ?? '';
    return line.replace(/\[.*?\]/g, ' ').match(/\S+/g) ?? [];
  }
}
