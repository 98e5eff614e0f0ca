// Which way this process reaches Argo: a backend of our own, the daemon, or the argo-linux driver.
import { ArgoUnavailableError, hasCode, type UnavailableReason } from '../abi/errors';
import { MIN_RING_SIZE } from '../abi/limits';
import { isForbiddenByNode } from '../support/failures';
import { exists } from '../support/files';
import { ephemeralPort } from '../support/ports';
import { trace } from '../support/trace';
import type { Backend } from './contract';
import type * as clientPart from './daemon';
import type * as driverPart from './driver';
import { hasDevices, missingDevice } from './driver/paths';
import { RingBackend } from './rings/backend';
import { RingContext } from './rings/context';
import type { Hypervisor, Progress } from './rings/hypervisor/contract';
import {
  type BackendChoice,
  hypervisorReady,
  chosenHypervisor,
  openHypervisor,
} from './rings/hypervisor/select';

/* eslint-disable @typescript-eslint/no-require-imports -- a process runs only what it uses */
export const driver = (): typeof driverPart => require('./driver') as typeof driverPart;
export const daemonClient = (): typeof clientPart => require('./daemon') as typeof clientPart;
/* eslint-enable */

/** What stands in the driver's way just as much. */
const COMMON_OBSTACLES: UnavailableReason[] = [
  'not-built-in',
  'not-enabled',
  'not-set-up',
  'addon-missing',
];

/** An open backend; the driver, whose devices have been found to work; or the daemon, untried. */
type Chosen = Hypervisor | 'driver' | 'daemon';

export interface ChoiceOptions {
  /** Hears of the checks that the chosen way has passed, or privcmd's if there is none. */
  progress?: Progress;
  /** False to be content with a privcmd backend that opens. */
  needsRings?: boolean;
}

/** Holds back what is reported until it is known to matter. */
function recording(): { progress: Progress; replay: (to?: Progress) => void } {
  const lines: Parameters<Progress>[] = [];
  return {
    progress: (...line) => lines.push(line),
    replay(to) {
      for (const line of lines) to?.(...line);
    },
  };
}

function attempt<T>(action: () => T): { value: T } | { error: Error } {
  try {
    return { value: action() };
  } catch (error) {
    return { error: error as Error };
  }
}

/** Why no ring can be registered, if so. Its partner is dom0, which a policy is least likely to deny. */
function ringObstacle(hypervisor: Hypervisor): Error | undefined {
  const result = attempt(() => {
    hypervisor.reclaim();
    hypervisor
      .registerRing({ port: ephemeralPort(), partner: 0, size: MIN_RING_SIZE }, false)
      .release();
  });
  // Some hosts have no dom0, or one without Argo.
  if ('value' in result || hasCode(result.error, 'ESRCH', 'ECONNREFUSED')) return undefined;
  return result.error;
}

function withBothRemedies(privcmd: Error, device: Error): Error {
  if (!(privcmd instanceof ArgoUnavailableError && device instanceof ArgoUnavailableError))
    return privcmd;
  if (COMMON_OBSTACLES.includes(privcmd.reason)) return privcmd;
  if (COMMON_OBSTACLES.includes(device.reason)) return device;
  const daemon =
    privcmd.reason === 'no-permission' ? ' Or have root run "xen-argo daemon" for this user.' : '';
  const remedy = `${privcmd.remedy}${daemon} Or use the driver backend. ${device.problem} ${device.remedy}`;
  return new ArgoUnavailableError(privcmd.reason, privcmd.errno, privcmd.problem, remedy);
}

function hasDaemon({ daemon, isDaemonNamed = false }: BackendChoice): boolean {
  try {
    return daemon !== undefined && (isDaemonNamed || exists(daemon));
  } catch (error) {
    // A program that Node keeps from that path was not meant to use the daemon.
    if (isForbiddenByNode(error)) return false;
    throw error;
  }
}

/** For `'auto'` in a Xen guest that has a daemon's socket, or else the driver's devices. */
function chooseAmong(
  choice: BackendChoice,
  other: 'daemon' | 'driver',
  { progress, needsRings = true }: ChoiceOptions,
): Chosen {
  const [privcmdChecks, otherChecks] = [recording(), recording()];
  const opened = attempt(() => openHypervisor(choice, privcmdChecks.progress));
  const hypervisor = 'value' in opened ? opened.value : undefined;
  const obstacle = 'error' in opened ? opened.error : needsRings && ringObstacle(opened.value);
  const reach = (): number => (other === 'driver' ? driver().reachDriver(otherChecks.progress) : 0);
  const reached = obstacle ? attempt(reach) : undefined;

  // A backend that has opened can still send, so it gives way only to a driver that has rings.
  // Nor does a policy that denies Argo as a whole give the driver any.
  const needsProof =
    hypervisor !== undefined ||
    (obstacle instanceof ArgoUnavailableError && obstacle.reason === 'policy-denied');
  if (obstacle && reached && 'value' in reached && (!needsProof || reached.value === 0)) {
    hypervisor?.close();
    const why = obstacle instanceof ArgoUnavailableError ? obstacle.problem : obstacle.message;
    trace('taking the %s: %s', other, why);
    otherChecks.replay(progress);
    progress?.('privcmd', `not used: ${why}`);
    return other;
  }
  privcmdChecks.replay(progress);
  if ('value' in opened) return opened.value;
  throw reached && 'error' in reached
    ? withBothRemedies(opened.error, reached.error)
    : opened.error;
}

export function choose(choice: BackendChoice, options: ChoiceOptions = {}): Chosen {
  if (choice.backend === 'daemon') return 'daemon';
  if (choice.backend === 'driver') {
    driver().reachDriver(options.progress ?? (() => undefined));
    return 'driver';
  }
  if (choice.backend !== 'auto') return openHypervisor(choice, options.progress);
  if (chosenHypervisor(choice) !== 'xen') {
    // A container may see nothing of Xen but the daemon's socket.
    const takesDaemon = !choice.prefersBus && hasDaemon(choice);
    return takesDaemon ? 'daemon' : openHypervisor(choice, options.progress);
  }
  if (hasDaemon(choice)) return chooseAmong(choice, 'daemon', options);
  if (hasDevices()) return chooseAmong(choice, 'driver', options);
  try {
    return openHypervisor(choice, options.progress);
  } catch (error) {
    throw withBothRemedies(error as Error, missingDevice());
  }
}

export interface OpenBackend {
  /** Closing its lifetime closes everything. */
  readonly backend: Backend;
  /** For the raw operations. Undefined on the driver and the daemon, which have none. */
  readonly context: RingContext | undefined;
}

/** Opens Argo for this domain, and reclaims the rings of processes that have died in it. */
export async function openBackend(choice: BackendChoice): Promise<OpenBackend> {
  if (choice.backend !== 'driver' && choice.backend !== 'daemon') await hypervisorReady(choice);
  const hypervisor = choose(choice);
  if (hypervisor === 'daemon') {
    const backend = await daemonClient().DaemonBackend.open(choice.daemon!);
    return { backend, context: undefined };
  }
  if (hypervisor === 'driver')
    return { backend: new (driver().DriverBackend)(), context: undefined };
  try {
    hypervisor.reclaim();
    const context = new RingContext(hypervisor);
    return { backend: new RingBackend(context), context };
  } catch (error) {
    hypervisor.close();
    throw error;
  }
}
