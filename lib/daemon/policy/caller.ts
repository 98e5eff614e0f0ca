import { type AccountName, Accounts } from './accounts';

/** What the kernel says of the process at the other end of a Unix socket. */
export interface Credentials {
  readonly uid: number;
  readonly gid: number;
  /** The supplementary ones. */
  readonly gids: readonly number[];
  /** 0 if the process is outside our pid namespace. */
  readonly pid: number;
}

export interface Caller {
  readonly uid: number;
  readonly gid: number;
  /** All of them, `gid` included. */
  readonly groups: readonly { readonly id: number; readonly name: AccountName }[];
  readonly user: AccountName;
  readonly pid: number;
}

const system = new Accounts();

/**
 * Never rejects. Call it once for each connection, and keep the result with that connection: an id
 * that systemd has lent can have another name later.
 */
export async function identify(credentials: Credentials, accounts = system): Promise<Caller> {
  const { uid, gid, pid } = credentials;
  const gids = [...new Set([gid, ...credentials.gids])];
  const [[user], names] = await Promise.all([
    accounts.names('passwd', [uid], pid),
    accounts.names('group', gids, pid),
  ]);
  return { uid, gid, groups: gids.map((id, i) => ({ id, name: names[i] })), user, pid };
}
