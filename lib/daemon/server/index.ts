// `xen-argo daemon`: carries the streams and datagrams of those who may not use Argo themselves.
import type { Writable } from 'node:stream';

import { openBackend } from '../../backends/open';
import { type OpenOptions, resolveOptions } from '../../backends/options';
import { activityOf } from '../../inspect/activity';
import { explainingNodeRefusal } from '../../support/failures';
import { Audit, PolicyFile, type Subject } from '../policy';
import { Gate } from './gate';
import { listenAt, listenOnPassed } from './listening';
import { Server } from './server';
import { showNames } from './shown-names';

export interface DaemonOptions {
  /** The backend that it runs on. */
  readonly open: OpenOptions;
  /** The policy's files and folders. */
  readonly policy: string | readonly string[];
  /** A path, or the descriptor of a socket that listens already. By default, where clients look. */
  readonly socket: string | number | undefined;
  readonly audit: string | Writable;
  /** Hears of trouble that it goes on despite. */
  readonly onError: (error: Error) => void;
}

export interface Daemon {
  readonly socket: string | number;
  readonly backend: string;
  readonly domain: number;
  /** Reads the policy again, and ends what it no longer allows. A rejection leaves the last good one. */
  reload(): Promise<void>;
  /** Resets every stream, refuses further datagrams, and gives the clients those that were accepted. */
  close(): Promise<void>;
}

/** The live domains, as a daemon on this backend would find them. */
export async function readDomains(open: OpenOptions): Promise<readonly Subject[]> {
  const { backend } = await openBackend(resolveOptions(open));
  try {
    return await backend.domains.list();
  } finally {
    backend.lifetime.close();
  }
}

export async function startDaemon(options: DaemonOptions): Promise<Daemon> {
  const { daemon: usualSocket, ...choice } = resolveOptions(options.open);
  const { onError, socket = usualSocket! } = options;
  const policy = new PolicyFile([options.policy].flat());
  const audit = new Audit(options.audit, { onError });
  const { backend, context } = await openBackend(choice);
  const { lifetime } = backend;
  let listening;
  try {
    listening = explainingNodeRefusal(() =>
      typeof socket === 'number' ? listenOnPassed(socket) : listenAt(socket),
    );
  } catch (error) {
    lifetime.close();
    throw error;
  }
  const { fd, unlink } = listening;
  // From now on `xen-argo connections` can look into this process.
  activityOf(backend);
  const gate = new Gate(backend, policy, audit);
  backend.useTrunks?.({
    onShortage: (message) => {
      onError(new Error(message));
    },
    onRefused: gate.recordRefusedCall.bind(gate),
  });
  // Each client is told the domains first of all.
  await backend.domains.list().catch(() => undefined);
  const server = new Server(backend, gate, fd, onError, context?.hypervisor.pageLimit);
  const names = showNames(backend, policy, onError);
  const lease = lifetime.lease(() => {
    lease.end();
    unlink?.();
    server.close();
    gate.close();
    audit.close();
  });
  return {
    socket,
    backend: backend.name,
    domain: backend.domain,
    reload: () => policy.reload(),
    async close() {
      // Now, since a successor may take the path while the clients read.
      unlink?.();
      await Promise.all([server.end(), names.close()]);
      lifetime.close();
    },
  };
}
