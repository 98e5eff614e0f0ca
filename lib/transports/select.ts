import { type BackendChoice, backendReady } from '../backends/select';
import { Domain } from '../domain/domain';
import { choose } from './choice';
import type { Transport } from './contract';
import { DeviceTransport } from './device/transport';
import { RingTransport } from './ring/transport';

export interface OpenTransport {
  /** Closing its lifetime closes everything. */
  readonly transport: Transport;
  /** For the raw operations. Undefined on the driver, which has none. */
  readonly domain: Domain | undefined;
}

/** Opens Argo for this domain, and reclaims the rings of processes that have died in it. */
export async function openTransport(choice: BackendChoice): Promise<OpenTransport> {
  if (choice.backend !== 'driver') await backendReady(choice);
  const backend = choose(choice);
  if (backend === 'driver') return { transport: new DeviceTransport(), domain: undefined };
  try {
    backend.reclaim();
    const domain = new Domain(backend);
    return { transport: new RingTransport(domain), domain };
  } catch (error) {
    backend.close();
    throw error;
  }
}
