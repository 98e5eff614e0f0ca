import { toPartner } from '../../abi/address';
import { ArgoError } from '../../abi/errors';
import type { Backend } from '../../backends/contract';
import type { CodedError } from '../../support/events';
import { unlessFailing } from '../../support/failures';

function holderOf(backend: Backend, port: number, partner: number): string {
  // If the rings cannot be listed, the port is taken all the same.
  const rings = unlessFailing(() => backend.heldRings?.());
  const pid = rings?.find((at) => at.port === port && at.partner === partner)?.pid;
  if (pid === undefined) return 'another socket';
  return pid === process.pid ? `this process (${pid})` : `process ${pid}`;
}

/** Where a backend's error says that a port is taken and no more, this says who has it and why that may be. */
export function explainConflict(
  error: Error,
  backend: Backend,
  port: number,
  partner: number,
): Error {
  const { code, syscall = '', address, message } = error as CodedError;
  const isBare = message === new ArgoError('EADDRINUSE', syscall, address).message;
  if (!isBare && code !== 'EEXIST') return error;
  const whom = toPartner(partner) === 'any' ? 'any domain' : `domain ${partner}`;
  const detail =
    `${holderOf(backend, port, partner)} holds this port for ${whom}. A server that has stopped ` +
    'listening holds it until its last connection has closed. "xen-argo connections" lists those';
  return new ArgoError('EADDRINUSE', 'bind', { domain: backend.domain, port }, detail);
}
