// Who a caller is, and whether a rule's user or group means it.
import { type Match, nameKey } from '../../domains/match';
import { type Account, type Accounts, type Kind, systemAccounts } from './accounts';
import { EVERY, type Who } from './parse';

/** What the kernel says of the process at the other end of a Unix socket. */
export interface Credentials {
  readonly uid: number;
  readonly gid: number;
  /** The supplementary ones. */
  readonly gids: readonly number[];
  /** 0 if the process is outside our pid namespace. */
  readonly pid: number;
}

/** A caller's users, or its groups. Each set has ids, and names as nameKey() gives them. */
interface Membership {
  /** What the process has. Only these count for an `allow`. */
  readonly own: Set<number | string>;
  /** What a `deny` covers: also whoever owns its subordinate ids, and those users' groups. */
  readonly covered: Set<number | string>;
  readonly hasUnknownName: boolean;
  /** The id of each name in /etc, in its own letter case. */
  readonly listed: ReadonlyMap<string, number>;
}

export interface Caller {
  readonly uid: number;
  readonly pid: number;
  /** Null if it has no name, and undefined if that cannot be known. */
  readonly user: string | null | undefined;
  /** The uid whose quotas it uses. */
  readonly owner: number;
  /** Undefined if the machine's accounts cannot be read. */
  readonly accounts: Readonly<Record<Kind, Membership>> | undefined;
}

/** The names of users and groups in a policy, as they are written. */
export type AccountNames = Readonly<Record<Kind, readonly string[]>>;

/** The uid whose quotas a uid uses. That of a rootless container uses its owner's. */
export function ownerOf(uid: number, accounts = systemAccounts): number {
  try {
    const [range] = accounts.ownersOf('user', [uid]);
    if (!range) return uid;
    if (/^\d+$/.test(range.owner)) return Number(range.owner);
    // A directory service cannot be asked at once, so the range's first uid stands for its user.
    return accounts.listed('user').ids.get(range.owner) ?? range.first;
  } catch {
    return uid;
  }
}

async function findOwners(accounts: Accounts, kind: Kind, ids: number[]): Promise<Account[]> {
  const uidOf = async ({ owner }: { owner: string }): Promise<number | undefined> =>
    /^\d+$/.test(owner) ? Number(owner) : accounts.idOf('user', owner);
  const uids = await Promise.all(accounts.ownersOf(kind, ids).map(uidOf));
  const known = uids.filter((uid) => uid !== undefined);
  const found = await accounts.withIds('user', known);
  // An owner whose id cannot be found may be whom a `deny` means.
  return uids.includes(undefined) ? [...found, { id: NaN, names: undefined }] : found;
}

/** The gids that /etc gives these users when they log in. */
function groupsOf(accounts: Accounts, users: readonly Account[]): number[] {
  const names = new Set(users.flatMap((user) => user.names ?? []));
  const primary = accounts.listed('user').rows.filter(([name]) => names.has(name));
  const others = accounts
    .listed('group')
    .rows.filter(([, , , members]) => members?.split(',').some((name) => names.has(name)));
  return [...primary.map(([, , , gid]) => Number(gid)), ...others.map(([, , gid]) => Number(gid))];
}

async function findAccounts(
  { uid, gid, gids: supplementary, pid }: Credentials,
  inPolicy: AccountNames,
  accounts: Accounts,
): Promise<Pick<Caller, 'user' | 'accounts'>> {
  const gids = [...new Set([gid, ...supplementary])];
  // A directory service gives one name for an id, so its others are found by asking for the policy's.
  const aliasesOf = (kind: Kind): ReturnType<Accounts['withNames']> =>
    accounts.withNames(kind, accounts.hasDirectory(kind) ? inPolicy[kind] : []);
  const [users, groups, userAliases, groupAliases, uidOwners, gidOwners] = await Promise.all([
    accounts.withIds('user', [uid], pid),
    accounts.withIds('group', gids, pid),
    aliasesOf('user'),
    aliasesOf('group'),
    findOwners(accounts, 'user', [uid]),
    findOwners(accounts, 'group', gids),
  ]);
  const loginGids = groupsOf(accounts, [...users, ...uidOwners, ...gidOwners]);
  const loginGroups = await accounts.withIds('group', loginGids);

  const membership = (kind: Kind, own: Account[], others: Account[]): Membership => {
    const aliases = kind === 'user' ? userAliases : groupAliases;
    const keysOf = ({ id, names = [] }: Account): string[] =>
      [...names, ...(aliases.names.get(id) ?? [])].map(nameKey);
    const all = [...own, ...others];
    return {
      own: new Set(own.flatMap((each) => [...(each.isLent ? [] : [each.id]), ...keysOf(each)])),
      covered: new Set(all.flatMap((each) => [each.id, ...keysOf(each)])),
      hasUnknownName: all.some(({ names }) => !names),
      listed: accounts.listed(kind).ids,
    };
  };
  const { names } = users[0]!;
  return {
    user: names && (names[0] ?? null),
    accounts: {
      user: membership('user', users, uidOwners),
      group: membership('group', groups, loginGroups),
    },
  };
}

/**
 * Never rejects. Call it once for each connection, and keep the result with that connection: an id
 * that systemd has lent can have another name later.
 */
export async function identify(
  credentials: Credentials,
  inPolicy: AccountNames = { user: [], group: [] },
  accounts = systemAccounts,
): Promise<Caller> {
  const { uid, pid } = credentials;
  const unknown = { user: undefined, accounts: undefined };
  const found = await findAccounts(credentials, inPolicy, accounts).catch(() => unknown);
  return { uid, pid, owner: ownerOf(uid, accounts), ...found };
}

export function isCaller(who: Who, { accounts }: Caller, isDenial: boolean): Match {
  if (who === EVERY) return true;
  if (!accounts) return undefined;
  const { own, covered, hasUnknownName, listed } = accounts[who.kind];
  // Where `ann` and `Ann` both exist, an `allow` means the one that it spells.
  if (isDenial ? covered.has(who.is) : own.has(listed.get(who.spelling) ?? who.is)) return true;
  return hasUnknownName && typeof who.is === 'string' ? undefined : false;
}
