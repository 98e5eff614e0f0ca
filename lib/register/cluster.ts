import type { AddressInfo, Server } from 'node:net';

/**
 * Does for a server in a cluster's worker what `cluster` does for one whose port it has handed out:
 * the primary hears that it listens, and it closes when the worker is disconnected.
 */
export function joinCluster(server: Server): void {
  if (!process.channel) return;
  const { worker } = process.getBuiltinModule('node:cluster') as unknown as {
    worker?: NodeJS.EventEmitter & { state: string };
  };
  if (!worker) return;
  const close = (): unknown => server.listening && server.close();
  const announce = (): void => {
    const { address, port } = server.address() as AddressInfo;
    worker.state = 'listening';
    const message = { cmd: 'NODE_CLUSTER', act: 'listening', addressType: 4, address, port };
    if (process.connected) process.send!(message);
  };
  worker.once('disconnect', close);
  server.once('listening', announce).once('close', () => {
    worker.off('disconnect', close);
    server.off('listening', announce);
  });
}
