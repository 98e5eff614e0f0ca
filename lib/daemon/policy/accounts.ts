// The users and groups of this machine. Node can look up only its own.
import { execFile } from 'node:child_process';
import { readFileSync, statSync } from 'node:fs';

import { hasCode } from '../../abi/errors';
import { now } from '../../support/clock';

export type Kind = 'user' | 'group';
export interface Account {
  readonly id: number;
  /** Several names can have one id. Undefined if they cannot be known. */
  readonly names: readonly string[] | undefined;
  /** systemd has lent the id to a unit, and will lend it to another. */
  readonly isLent?: boolean;
}

const DATABASES = { user: 'passwd', group: 'group' };
/** Sources that are on this machine, so that "not found" cannot mean "not reachable". */
const LOCAL_SOURCES = ['files', 'systemd'];
const REMEMBER_MS = 10_000;
const GETENT_MS = 3000;
const [MOST_GETENTS, MOST_IDS_AT_ONCE, MOST_REMEMBERED] = [4, 256, 4096];

/** Whether systemd lends this id to units with `DynamicUser=`. */
export const isDynamic = (id: number): boolean => id >= 61184 && id <= 65519;

/** The lines of a file such as /etc/passwd, which has `name:password:id:...`. */
class Table {
  readonly rows: readonly (readonly [name: string, ...string[]])[];
  readonly ids = new Map<string, number>();
  readonly names = new Map<number, string[]>();

  /** @param isWhole - An account that it lacks does not exist. */
  constructor(
    text = '',
    private readonly isWhole = false,
  ) {
    const lines = text.match(/^[ \t]*[^\s:#+-].*:.*/gm) ?? [];
    this.rows = lines.map((line) => line.trim().split(':') as [string]);
    for (const [name, , id] of this.rows) if (id) this.add(name, Number(id));
  }

  add(name: string, id: number): void {
    if (!this.ids.has(name)) this.ids.set(name, id);
    this.names.set(id, [...(this.names.get(id) ?? []), name]);
  }

  namesOf(id: number): string[] | undefined {
    return this.names.get(id) ?? (this.isWhole ? [] : undefined);
  }
}

function isRunning(pid: number): boolean {
  try {
    return pid > 0 && process.kill(pid, 0);
  } catch (error) {
    return hasCode(error, 'EPERM');
  }
}

/** Each method fails if a file is there and cannot be read. */
export class Accounts {
  private readonly files = new Map<string, { stamp: string; table: Table }>();
  private readonly remembered = new Map<string, { until: number; answer: Promise<Table> }>();
  private getents = 0;

  /** @param root - Where `etc` and `run` are. */
  constructor(private readonly root = '') {}

  /** Those in /etc/passwd or /etc/group. */
  listed(kind: Kind): Table {
    return this.read(DATABASES[kind]);
  }

  /** The users who may take any of these ids as subordinate ones, each with the start of its range. */
  ownersOf(kind: Kind, ids: readonly number[]): { owner: string; first: number }[] {
    const ranges = this.read(kind === 'user' ? 'subuid' : 'subgid').rows;
    // An account that is also lent to a container, as with `root:1000:1`, stays its own.
    const listed = this.listed(kind).names;
    const others = ids.filter((id) => !listed.has(id));
    return ranges
      .map(([owner, first, count]) => ({ owner, first: Number(first), count: Number(count) }))
      .filter(({ first, count }) => others.some((id) => id >= first && id < first + count));
  }

  /**
   * A negative id is nobody's.
   * @param pid - The process that has these ids, if there is one.
   */
  async withIds(kind: Kind, ids: readonly number[], pid?: number): Promise<Account[]> {
    const listed = this.listed(kind);
    const isListed = (id: number): boolean => listed.names.has(id) || id < 0;
    const others = ids.filter((id) => !isListed(id) && !isDynamic(id));
    this.askAbout(kind, others);
    const accountOf = async (id: number): Promise<Account> => {
      if (isListed(id)) return { id, names: listed.namesOf(id) };
      if (isDynamic(id)) return this.dynamic(kind, id, pid);
      return { id, names: (await this.recall(kind, id))?.namesOf(id) };
    };
    return Promise.all(ids.map(accountOf));
  }

  /** What the other sources have under those of these names that the file lacks. */
  async withNames(kind: Kind, names: readonly string[]): Promise<Table> {
    const listed = this.listed(kind).ids;
    const others = names.filter((name) => !listed.has(name));
    if (others.length === 0) return new Table();
    const key = `:${others.join(':')}`;
    return this.recall(kind, key) ?? this.remember(kind, [key], this.askByName(kind, others));
  }

  async idOf(kind: Kind, name: string): Promise<number | undefined> {
    return this.listed(kind).ids.get(name) ?? (await this.withNames(kind, [name])).ids.get(name);
  }

  /** Whether accounts also come from LDAP or the like. */
  hasDirectory(kind: Kind): boolean {
    return this.sources(kind).some((source) => !LOCAL_SOURCES.includes(source));
  }

  private read(file: string): Table {
    const path = `${this.root}/etc/${file}`;
    const status = statSync(path, { throwIfNoEntry: false });
    if (!status) return new Table('', true);
    const stamp = `${status.ino} ${status.size} ${status.ctimeMs}`;
    const known = this.files.get(file);
    if (known?.stamp === stamp) return known.table;
    const table = new Table(readFileSync(path, 'utf8'), true);
    this.files.set(file, { stamp, table });
    return table;
  }

  /**
   * systemd gives such an id to another unit once the processes of the first have ended. So its name
   * is never remembered, and counts only if the caller is still running after we have read it.
   */
  private async dynamic(kind: Kind, id: number, pid?: number): Promise<Account> {
    // systemd's record of the loan is there even where nsswitch.conf does not name systemd.
    const record = `${this.root}/run/systemd/dynamic-uid/${id}`;
    let names: Account['names'];
    let isLent = true;
    try {
      names = /^.+/.exec(readFileSync(record, 'utf8'))?.slice();
    } catch (error) {
      // With no record it is not on loan, and may be an ordinary account of a directory service.
      isLent = !hasCode(error, 'ENOENT');
      if (!isLent) {
        this.askAbout(kind, [id]);
        names = (await this.recall(kind, id))?.namesOf(id);
      } else if (this.getents < MOST_GETENTS) {
        names = (await this.getent(kind, [id])).names.get(id);
      }
    }
    return { id, names: pid === undefined || isRunning(pid) ? names : undefined, isLent };
  }

  /** Callers choose these ids, so the work is bounded. What is not asked stays unknown. */
  private askAbout(kind: Kind, ids: number[]): void {
    const fresh = ids.filter((id) => !this.recall(kind, id)).slice(0, MOST_IDS_AT_ONCE);
    if (fresh.length === 0 || this.getents >= MOST_GETENTS) return;
    void this.remember(kind, fresh, this.getent(kind, fresh));
  }

  /** A source may answer under another name, as sssd does for `ann@corp`. Each is then asked alone. */
  private async askByName(kind: Kind, names: string[]): Promise<Table> {
    const table = await this.getent(kind, names);
    const missing = names.filter((name) => !table.ids.has(name));
    const isRenamed = table.rows.length > names.length - missing.length;
    for (const name of isRenamed ? missing : []) {
      for (const id of (await this.getent(kind, [name])).names.keys()) table.add(name, id);
    }
    return table;
  }

  private remember(kind: Kind, keys: (number | string)[], answer: Promise<Table>): Promise<Table> {
    if (this.remembered.size > MOST_REMEMBERED) this.remembered.clear();
    const until = now() + REMEMBER_MS;
    for (const key of keys) this.remembered.set(`${kind} ${key}`, { until, answer });
    return answer;
  }

  private recall(kind: Kind, key: number | string): Promise<Table> | undefined {
    const known = this.remembered.get(`${kind} ${key}`);
    return known && known.until > now() ? known.answer : undefined;
  }

  /** Asks the sources in nsswitch.conf in a child, since they may take their time. */
  private getent(kind: Kind, keys: (number | string)[]): Promise<Table> {
    const isAllInFile = this.sources(kind).every((source) => source === 'files');
    if (isAllInFile) return Promise.resolve(new Table('', true));
    const isLocal = !this.hasDirectory(kind);
    const words = [DATABASES[kind], '--', ...keys.map(String)];
    const options = { timeout: GETENT_MS, killSignal: 'SIGKILL', maxBuffer: 64 << 20 } as const;
    this.getents++;
    return new Promise<Table>((resolve) => {
      execFile('getent', words, options, (error, output) => {
        // 2 says that some were not found.
        resolve(new Table(output, isLocal && (!error || error.code === 2)));
      });
    })
      .catch(() => new Table())
      .finally(() => this.getents--);
  }

  private sources(kind: Kind): string[] {
    const line =
      this.read('nsswitch.conf').rows.find(([name]) => name === DATABASES[kind])?.[1] ?? '';
    return line.replace(/#.*|\[.*?\]/g, ' ').match(/\S+/g) ?? [];
  }
}

export const systemAccounts = new Accounts();
