// Why the daemon cannot be used, and what to do about it.
import { ArgoError, ArgoUnavailableError, hasCode } from '../../abi/errors';
import { decode, WELCOME, type Welcome } from '../../daemon/wire/frames';
import { explainNodeRefusal } from '../../support/failures';
import type { Progress } from '../rings/hypervisor/contract';
import { DaemonConnection } from './connection';

const NOT_RUNNING = ['ENOENT', 'ENOTDIR', 'ECONNREFUSED', 'ECONNRESET', 'ETIMEDOUT', 'EPROTO'];

export function explained(error: unknown, path: string): unknown {
  if (!(error instanceof ArgoError) || error instanceof ArgoUnavailableError) {
    return explainNodeRefusal(error);
  }
  const problem = `${error.message.replace(/^.*?: (.)/, (_, first: string) => first.toUpperCase())}.`;
  if (hasCode(error, 'EACCES', 'EPERM')) {
    const remedy = `Let this user reach ${path}. The daemon's policy decides what each may do.`;
    return new ArgoUnavailableError('no-permission', error.errno, problem, remedy);
  }
  if (!hasCode(error, ...NOT_RUNNING)) return error;
  const remedy =
    'As root, start "xen-argo daemon" of this release or a later one, and read its log if it ' +
    'stops. XEN_ARGO_DAEMON names another socket.';
  return new ArgoUnavailableError('no-daemon', error.errno, problem, remedy);
}

/** For doctor. It blocks until the daemon has answered. */
export function examineDaemon(path: string, progress: Progress): Welcome {
  let connection;
  try {
    connection = new DaemonConnection(path);
    const welcome = decode(connection.await(({ type }) => type === WELCOME)) as Welcome;
    progress('daemon', `answers at ${path}, and runs on the ${welcome.backend} backend`);
    progress('domain', String(welcome.domain));
    progress('policy', welcome.standing);
    if (welcome.shortage) progress('rings', welcome.shortage);
    return welcome;
  } catch (error) {
    throw explained(error, path);
  } finally {
    connection?.close();
  }
}
