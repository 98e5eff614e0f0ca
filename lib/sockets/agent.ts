import type { Agent, AgentOptions, ClientRequestArgs } from 'node:http';
import type { Duplex } from 'node:stream';

import { parseDomain } from '../abi/address';
import type { ConnectOptions } from './stream/options';

export type ArgoAgentOptions = AgentOptions &
  Pick<ConnectOptions, 'ringSize' | 'connectTimeout' | 'wait'>;

/** http.Agent turns keep-alive on for every socket that it reuses. A busy server is not a dead one. */
const KEEP_ALIVE_TIMEOUT_MS = 60_000;

export function createAgent(
  connect: (options: ConnectOptions) => Duplex,
  { ringSize, connectTimeout, wait, ...options }: ArgoAgentOptions,
): Agent {
  // Loaded here, because it would double the time that importing xen-argo takes.
  const agent = new (process.getBuiltinModule('node:http').Agent)(options);
  const createConnection = (
    request: ClientRequestArgs,
    onCreate: (error: Error | null, stream?: Duplex) => void,
  ): Duplex | undefined => {
    try {
      return connect({
        domain: parseDomain(request.host ?? ''),
        port: Number(request.port),
        localPort: request.localPort,
        timeout: request.timeout,
        keepAliveTimeout: KEEP_ALIVE_TIMEOUT_MS,
        ringSize,
        connectTimeout,
        wait,
      });
    } catch (error) {
      onCreate(error as Error);
      return undefined;
    }
  };
  return Object.assign(agent, { createConnection });
}
