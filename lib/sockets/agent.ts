import type { Agent, AgentOptions, ClientRequestArgs } from 'node:http';
import type { Duplex } from 'node:stream';

import {
  type ClientOptions,
  dialPlan,
  type HostConnectOptions,
  SLOW_KEEP_ALIVE_TIMEOUT_MS,
  streamSettings,
} from './stream/options';

export type ArgoAgentOptions = AgentOptions &
  Pick<ClientOptions, 'ringSize' | 'connectTimeout' | 'wait' | 'resetOnDestroy'>;

export function createAgent(
  connect: (options: HostConnectOptions) => Duplex,
  { ringSize, connectTimeout, wait, resetOnDestroy, ...options }: ArgoAgentOptions,
): Agent {
  const ours = { ringSize, connectTimeout, wait, resetOnDestroy };
  // A wrong option fails here, not in each request.
  streamSettings(ours);
  dialPlan({ ...ours, domain: 0, port: 0 });
  // Loaded here, because it would double the time that importing xen-argo takes.
  const agent = new (process.getBuiltinModule('node:http').Agent)(options);
  const createConnection = (
    request: ClientRequestArgs,
    onCreate: (error: Error | null, stream?: Duplex) => void,
  ): Duplex | undefined => {
    try {
      return connect({
        ...ours,
        host: request.host ?? '',
        port: Number(request.port),
        localPort: request.localPort,
        timeout: request.timeout,
        keepAliveTimeout: SLOW_KEEP_ALIVE_TIMEOUT_MS,
      });
    } catch (error) {
      onCreate(error as Error);
      return undefined;
    }
  };
  return Object.assign(agent, { createConnection });
}
