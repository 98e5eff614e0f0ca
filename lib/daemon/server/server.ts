import { ERRNO } from '../../abi/errno';
import type { Backend } from '../../backends/contract';
import { scheduler, type Timer } from '../../loop/scheduler';
import { readSetting } from '../../support/files';
import { type Polled, Poller, type Watched } from '../wire/poller';
import type { Services } from './client';
import { Connection } from './connection';
import type { Gate } from './gate';
import { Ports } from './ports';
import { MOST_CONNECTIONS, Quotas } from './quotas';

const ACCEPTS_IN_TURN = 32;
const ACCEPT_RETRY_MS = 100;
/** How long a stop waits for the clients to read their datagrams. */
const STOP_MS = 10_000;
/** For rings, their records, xenstore and the audit trail. */
const RESERVED_DESCRIPTORS = 512;

/** Node has raised its limit as far as it may. */
function spareDescriptors(): number {
  const found = /^Max open files +(\d+)/m.exec(readSetting('/proc/self/limits') ?? '');
  const limit = Number(found?.[1] ?? 1024);
  return Math.max(limit - RESERVED_DESCRIPTORS, limit >> 2);
}

/** Accepts the connections to the daemon's socket. */
export class Server implements Polled {
  private readonly services: Services;
  private readonly socket: Watched;
  private readonly quotas: Quotas;
  private readonly connections = new Set<Connection>();
  private retry: Timer | undefined;
  private isClosed = false;
  private onNoConnections: (() => void) | undefined;

  /** It takes over `fd`, which listens. */
  constructor(backend: Backend, gate: Gate, fd: number, log: Services['log'], pages?: number) {
    const totals = { connections: Math.min(MOST_CONNECTIONS, spareDescriptors()), pages };
    this.quotas = new Quotas(totals, () => backend.spare?.(), !!backend.trunks);
    const [poller, ports] = [new Poller(), new Ports(backend)];
    this.services = { backend, gate, poller, ports, log, plainServers: new Map() };
    this.socket = poller.add(fd, this);
  }

  /** Takes no more connections or datagrams, and waits until the clients have those that were accepted. */
  async end(): Promise<void> {
    const { connections } = this;
    this.isClosed = true;
    this.services.poller.remove(this.socket);
    for (const connection of connections) {
      if (connection.role?.end) connection.role.end();
      else connection.close();
    }
    this.services.ports.endAll();
    if (connections.size === 0) return;
    await new Promise<void>((resolve) => {
      this.onNoConnections = resolve;
      scheduler.after(STOP_MS, resolve);
    });
    for (const { client } of connections) {
      const who = `process ${client.caller.pid} of user ${client.caller.uid}`;
      const message = `dropped the datagrams that ${who} did not read within ${STOP_MS / 1000} s`;
      this.services.log(new Error(message));
    }
  }

  close(): void {
    this.isClosed = true;
    for (const connection of this.connections) connection.close();
    this.services.ports.endAll();
    this.services.poller.close();
  }

  onEvents(): void {
    if (this.isClosed) return;
    let fd = 0;
    for (let left = ACCEPTS_IN_TURN; left > 0 && fd >= 0; left--) {
      fd = this.services.poller.unix.accept(this.socket.fd);
      if (fd >= 0) this.admit(fd);
    }
    this.retry?.cancel();
    if (fd !== -ERRNO.EAGAIN)
      this.retry = scheduler.after(fd >= 0 ? 0 : ACCEPT_RETRY_MS, this.onEvents.bind(this));
  }

  private admit(fd: number): void {
    try {
      const connection = new Connection(this.services, fd, this.forget);
      this.connections.add(connection);
      connection.start(this.quotas);
    } catch {
      // Linux will watch no more sockets. The client finds its own closed.
    }
  }

  private readonly forget = (connection: Connection): void => {
    this.connections.delete(connection);
    if (this.connections.size === 0) this.onNoConnections?.();
  };
}
