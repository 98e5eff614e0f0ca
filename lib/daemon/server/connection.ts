import { ArgoError } from '../../abi/errors';
import { activityOf } from '../../inspect/activity';
import { scheduler, type Timer } from '../../loop/scheduler';
import { check } from '../../native/system';
import { HUNG_UP, PEER_ENDED, unixStreams } from '../../native/unix-streams';
import { type Credentials, identify, ownerOf } from '../policy';
import { LONGEST_LINE } from '../wire/frames';
import type { Polled, Watched } from '../wire/poller';
import type { Client, Role, Services } from './client';
import { errorLine, type FirstLine, parseFirstLine } from './first-line';
import { PlainServer } from './plain-server';
import { PlainStream } from './plain-stream';
import type { Account, Quotas, Refund } from './quotas';
import { ClientSession } from './session';

const LINE_TIMEOUT_MS = 10_000;
const NEWLINE = 10;

const scratch = Buffer.alloc(LONGEST_LINE);
/** Room for as many groups as Linux allows. */
const ids = new Uint32Array(65_536);

function credentialsOf(fd: number): Credentials {
  const [unix, bytes] = [unixStreams(), new Uint8Array(ids.buffer)];
  check(unix.peerIds(fd, bytes), 'getsockopt', 'cannot tell who the caller is');
  const [pid = 0, uid = 0, gid = 0] = ids;
  const size = check(unix.peerGroups(fd, bytes), 'getsockopt', "cannot tell the caller's groups");
  return { pid, uid, gid, gids: [...ids.subarray(0, size / 4)] };
}

/** One connection to the daemon's socket. It finds out whose it is, and gives it the role that its first line asks for. */
export class Connection implements Polled {
  /** Known before it has a role. The newline of its first line is then still unread. */
  client!: Client;
  readonly socket: Watched;
  role: Role | undefined;
  private account: Account | undefined;
  private readonly refunds: Refund[] = [];
  /** Set while the first line is awaited. */
  private timer: Timer | undefined;
  private isClosed = false;

  /** If this throws, the descriptor is closed. */
  constructor(
    private readonly services: Services,
    fd: number,
    private readonly onClosed: (connection: Connection) => void,
  ) {
    this.socket = services.poller.add(fd, this);
  }

  start(quotas: Quotas): void {
    this.attempt(() => {
      const credentials = credentialsOf(this.socket.fd);
      const account = (this.account = quotas.accountOf(ownerOf(credentials.uid)));
      this.refunds.push(account.take({ connections: 1 }, 'open'));
      account.turns.run(() => void this.identify(credentials, account));
    });
  }

  onEvents(events: number): void {
    if (this.role?.onEvents) this.role.onEvents(events);
    else if (this.role && this.socket.events & HUNG_UP) this.close();
    else if (this.timer) this.attempt(this.readLine.bind(this));
  }

  /** Answers with ERR, and closes. What has come is read first, so that the close is no reset. */
  refuse(error: Error): void {
    if (this.isClosed) return;
    this.account?.turns.countRefusal('connection');
    unixStreams().receive(this.socket.fd, scratch);
    unixStreams().send(this.socket.fd, errorLine('ERR', error));
    this.close();
  }

  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.timer?.cancel();
    this.role?.close();
    this.role = undefined;
    this.services.poller.remove(this.socket);
    for (const refund of this.refunds) refund();
    this.onClosed(this);
  }

  private attempt(action: () => void): void {
    try {
      if (!this.isClosed) action();
    } catch (error) {
      this.refuse(error as Error);
    }
  }

  private async identify(credentials: Credentials, account: Account): Promise<void> {
    const { policy } = this.services.gate;
    account.turns.count('connection');
    const caller = await identify(credentials, policy.current.accountNames);
    this.client = { ...this.services, caller, account };
    scheduler.soon(this.attempt.bind(this), () => {
      // They get answers that say why they are refused, but cannot crowd out the others.
      if (!policy.current.allowsAnything(caller))
        this.refunds.push(account.take({ strangers: 1 }, 'open'));
      this.timer = scheduler.after(LINE_TIMEOUT_MS, () => {
        this.attempt(this.readLine.bind(this, true));
      });
      this.readLine();
    });
  }

  private readLine(isLate = false): void {
    const { fd, events } = this.socket;
    const count = Math.max(unixStreams().peek(fd, scratch), 0);
    const length = scratch.subarray(0, count).indexOf(NEWLINE);
    if (length >= 0) {
      if (length > 0) unixStreams().receive(fd, scratch.subarray(0, length));
      this.timer?.cancel();
      this.timer = undefined;
      this.become(parseFirstLine(scratch.toString('utf8', 0, length)));
    } else if (count === LONGEST_LINE || events & (PEER_ENDED | HUNG_UP)) {
      const detail = `the first line must end with a newline, within ${LONGEST_LINE} bytes`;
      throw new ArgoError('EINVAL', 'daemon', undefined, detail);
    } else if (isLate) {
      const detail = `no first line came within ${LINE_TIMEOUT_MS / 1000} seconds`;
      throw new ArgoError('ETIMEDOUT', 'daemon', undefined, detail);
    }
  }

  private become(line: FirstLine): void {
    const { socket } = this;
    const { backend, poller, caller } = this.client;
    if (line.verb === 'HELLO') this.role = new ClientSession(this);
    else if (line.verb === 'CONNECT') PlainStream.connect(this, line.host, line.port);
    else if (line.verb === 'LISTEN') this.role = new PlainServer(this, line.port, line.partners);
    else if (line.verb === 'ACCEPT') PlainServer.accept(this, line.port);
    else {
      const { answerer } = activityOf(backend);
      this.role = answerer.admit(poller, socket, caller.uid, socket.events, this.close.bind(this));
    }
  }
}
