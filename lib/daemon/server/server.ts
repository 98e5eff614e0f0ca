import { closeSync } from 'node:fs';

import { ERRNO } from '../../abi/errno';
import type { Backend } from '../../backends/contract';
import { scheduler } from '../../loop/scheduler';
import { check } from '../../native/system';
import { readSetting } from '../../support/files';
import { type Credentials, identify, ownerOf } from '../policy';
import { type Polled, Poller, type Watched } from '../wire/poller';
import type { Gate } from './gate';
import { Greeting, turnAway } from './greeting';
import { DEFAULT_TOTALS, Quotas } from './quotas';

const ACCEPTS_IN_TURN = 32;
const ACCEPT_RETRY_MS = 100;
/** How long a stop waits for the clients to read their datagrams. */
const STOP_MS = 10_000;
/** For rings, their records, xenstore and the audit trail. */
const RESERVED_DESCRIPTORS = 512;

/** Room for as many groups as Linux allows. */
const ids = new Uint32Array(65_536);
const idBytes = new Uint8Array(ids.buffer);

/** Node has raised its limit as far as it may. */
function spareDescriptors(): number {
  const found = /^Max open files +(\d+)/m.exec(readSetting('/proc/self/limits') ?? '');
  const limit = Number(found?.[1] ?? 1024);
  return Math.max(limit - RESERVED_DESCRIPTORS, limit >> 2);
}

/** Accepts the connections to the daemon's socket, and finds out whose each is. */
export class Server implements Polled {
  private readonly poller = new Poller();
  private readonly socket: Watched;
  private readonly quotas: Quotas;
  private readonly connections = new Set<Greeting>();
  private readonly stopFollowing: () => void;
  private isWaiting = false;
  private isClosed = false;
  private onNoConnections: (() => void) | undefined;

  /** It takes over `fd`, which listens. */
  constructor(
    private readonly backend: Backend,
    private readonly gate: Gate,
    fd: number,
    pageLimit: number | undefined,
  ) {
    const connections = Math.min(DEFAULT_TOTALS.connections, spareDescriptors());
    const pages = pageLimit ?? DEFAULT_TOTALS.pages;
    this.quotas = new Quotas(
      { ...DEFAULT_TOTALS, connections, pages },
      () => backend.spare?.(),
      !!backend.trunks,
    );
    this.socket = this.poller.add(fd, this);
    this.stopFollowing = backend.onRestored(() => {
      for (const connection of this.connections) connection.onRestored();
    });
  }

  /** Takes no more connections or datagrams, and waits until the clients have those that were accepted. */
  async end(onError: (error: Error) => void): Promise<void> {
    const { connections } = this;
    this.isClosed = true;
    this.poller.remove(this.socket);
    for (const connection of connections) connection.end();
    if (connections.size === 0) return;
    await new Promise<void>((resolve) => {
      const timer = scheduler.after(STOP_MS, resolve);
      this.onNoConnections = () => {
        timer.cancel();
        resolve();
      };
    });
    for (const { client } of connections) {
      const { pid, uid } = client!.caller;
      const who = `process ${pid} of user ${uid}`;
      onError(
        new Error(`dropped the datagrams that ${who} did not read within ${STOP_MS / 1000} s`),
      );
    }
  }

  close(): void {
    this.isClosed = true;
    this.stopFollowing();
    for (const connection of this.connections) connection.close();
    this.poller.close();
  }

  onEvents(): void {
    if (this.isWaiting || this.isClosed) return;
    let fd = 0;
    for (let left = ACCEPTS_IN_TURN; left > 0 && fd >= 0; left--) {
      fd = this.poller.unix.accept(this.socket.fd);
      if (fd >= 0) this.admit(fd);
    }
    if (fd === -ERRNO.EAGAIN) return;
    this.isWaiting = true;
    const goOn = (): void => {
      this.isWaiting = false;
      this.onEvents();
    };
    if (fd >= 0) scheduler.soon(goOn);
    else scheduler.after(ACCEPT_RETRY_MS, goOn);
  }

  private credentialsOf(fd: number): Credentials {
    const { unix } = this.poller;
    check(unix.peerIds(fd, idBytes), 'getsockopt', 'cannot tell who the caller is');
    const [pid = 0, uid = 0, gid = 0] = ids;
    const size = check(
      unix.peerGroups(fd, idBytes),
      'getsockopt',
      "cannot tell the caller's groups",
    );
    return { pid, uid, gid, gids: [...ids.subarray(0, size / 4)] };
  }

  private admit(fd: number): void {
    const { poller, backend, gate, connections } = this;
    let credentials, account, refunds;
    try {
      credentials = this.credentialsOf(fd);
      account = this.quotas.accountOf(ownerOf(credentials.uid));
      refunds = [account.take({ connections: 1 }, 'open')];
    } catch (error) {
      turnAway(poller, fd, error as Error);
      closeSync(fd);
      return;
    }
    let greeting: Greeting | undefined;
    const onClosed = (): void => {
      if (greeting) connections.delete(greeting);
      for (const refund of refunds) refund();
      if (connections.size === 0) this.onNoConnections?.();
    };
    try {
      connections.add((greeting = new Greeting(poller, fd, onClosed)));
    } catch {
      onClosed();
      return;
    }
    void identify(credentials, gate.policy.current.accountNames).then((caller) => {
      scheduler.soon(() => {
        if (!greeting.isWaiting) return;
        try {
          // They get answers that say why they are refused, but cannot crowd out the others.
          if (!gate.policy.current.allowsAnything(caller)) {
            refunds.push(account.take({ strangers: 1 }, 'open'));
          }
          greeting.start({ caller, account, backend, gate, poller, onClosed });
        } catch (error) {
          greeting.refuse(error as Error);
        }
      });
    });
  }
}
