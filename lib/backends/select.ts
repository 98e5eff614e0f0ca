import { explainingNodeRefusal } from '../support/failures';
import type { Backend, BackendName, Progress, WakeUpChoice } from './contract';
import { SoftwareBackend } from './software/backend';
import { defaultBusPath } from './software/bus';
import { privcmdReady } from './xen/availability';
import { XenBackend } from './xen/backend';
import { isXenGuest } from './xen/detect';

export interface BackendChoice {
  backend: BackendName | 'driver' | 'auto';
  wakeUps: WakeUpChoice;
  /** Software only. */
  domain: number;
  /** Whether `domain` is from the environment. */
  isInherited: boolean;
  bus: string | undefined;
}

/** A Xen guest never falls back: its peers would be on the other backend. */
export function chosenBackend({ backend }: BackendChoice): BackendName {
  if (backend !== 'auto') return backend === 'software' ? backend : 'xen';
  return explainingNodeRefusal(isXenGuest) ? 'xen' : 'software';
}

/** Await this first, and openBackend() will not block. */
export async function backendReady(choice: BackendChoice): Promise<void> {
  if (chosenBackend(choice) === 'xen') await privcmdReady();
}

export function openBackend(choice: BackendChoice, progress: Progress = () => undefined): Backend {
  return explainingNodeRefusal(() =>
    chosenBackend(choice) === 'xen'
      ? new XenBackend(choice.wakeUps, progress)
      : new SoftwareBackend(
          choice.bus ?? defaultBusPath(),
          choice.domain,
          choice.isInherited,
          progress,
        ),
  );
}
