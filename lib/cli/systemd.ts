// The two protocols of systemd's that a service speaks: sd_listen_fds(3) and sd_notify(3).
import { unixSocket } from '../bundle';
import * as settings from '../support/settings';
import { complain, messageOf } from './messages';

const FIRST_PASSED_FD = 3;

export interface PassedSocket {
  fd: number;
  name: string;
}

/** Unset, so that no child takes it for its own. */
function takeVariable(name: string): string | undefined {
  const value = settings.variable(name);
  Reflect.deleteProperty(process.env, name);
  return value;
}

/** The sockets that were passed to this process. Only the first call finds them. */
export function takePassedSockets(): PassedSocket[] {
  const [pid, count, names] = ['LISTEN_PID', 'LISTEN_FDS', 'LISTEN_FDNAMES'].map(takeVariable);
  if (Number(pid) !== process.pid || count === undefined) return [];
  const labels = names?.split(':') ?? [];
  return Array.from({ length: settings.integer('LISTEN_FDS', count, 0, 65535) }, (_, i) => ({
    fd: FIRST_PASSED_FD + i,
    name: labels[i] ?? 'unknown',
  }));
}

/** Says that we are listening, if a service manager has asked to be told. */
export function announceReady(): void {
  const address = takeVariable('NOTIFY_SOCKET');
  if (address === undefined) return;
  try {
    if (!/^[/@]/.test(address)) throw new Error('it is not a Unix socket');
    unixSocket.sendDatagram(address.replace(/^@/, '\0'), 'READY=1\n');
  } catch (error) {
    complain(`cannot tell NOTIFY_SOCKET (${address}) that we are ready: ${messageOf(error)}`);
  }
}
