import { explainingNodeRefusal } from '../../../support/failures';
import type * as softwarePart from './bus';
import type { Hypervisor, HypervisorName, Progress, WakeUpChoice } from './contract';
import type * as xenPart from './xen';
import { isXenGuest } from './xen/detect';

/* eslint-disable @typescript-eslint/no-require-imports -- a process runs only what it uses */
export const xen = (): typeof xenPart => require('./xen') as typeof xenPart;
export const software = (): typeof softwarePart => require('./bus') as typeof softwarePart;
/* eslint-enable */

export interface BackendChoice {
  backend: HypervisorName | 'driver' | 'daemon' | 'auto';
  wakeUps: WakeUpChoice;
  /** Software only. */
  domain: number;
  /** Whether `domain` is from the environment. */
  isInherited: boolean;
  bus: string | undefined;
  /** The daemon's socket. Undefined for the daemon itself, which must not choose that. */
  daemon?: string | undefined;
  /** Whether the user has named that socket, and so wants an error if no daemon is there. */
  isDaemonNamed?: boolean;
  /** Whether the user has named a bus, and so does not mean a daemon that happens to run. */
  prefersBus?: boolean;
}

/** A Xen guest never falls back: its peers would be on the other backend. */
export function chosenHypervisor({ backend }: BackendChoice): HypervisorName {
  if (backend !== 'auto') return backend === 'software' ? backend : 'xen';
  return explainingNodeRefusal(isXenGuest) ? 'xen' : 'software';
}

export function openHypervisor(
  choice: BackendChoice,
  progress: Progress = () => undefined,
): Hypervisor {
  return explainingNodeRefusal(() =>
    chosenHypervisor(choice) === 'xen'
      ? new (xen().XenHypervisor)(choice.wakeUps, progress)
      : new (software().BusHypervisor)(choice.bus, choice.domain, choice.isInherited, progress),
  );
}
