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
import { RingBackend } from './rings/backend';
import { RingContext } from './rings/context';
import type { Hypervisor, Progress } from './rings/hypervisor/contract';
import {
  type BackendChoice,
  chosenHypervisor,
  openHypervisor,
  xen,
} from './rings/hypervisor/select';
import { STREAM_DEVICE } from './rings/hypervisor/xen/detect';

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

/** Throws if no ring can be registered. Its partner is dom0, which a policy is least likely to deny. */
function tryRing(hypervisor: Hypervisor): void {
  hypervisor.reclaim();
  const spec = { port: ephemeralPort(), partner: 0, size: MIN_RING_SIZE };
  try {
    hypervisor.registerRing(spec, false).release();
  } catch (error) {
    // Some hosts have no dom0, or one without Argo.
    if (!hasCode(error, 'ESRCH', 'ECONNREFUSED')) throw error;
  }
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

/** For `'auto'` in a Xen guest: privcmd, or else the daemon if it has a socket, or else the driver. */
function chooseOnXen(choice: BackendChoice, progress: Progress, needsRings: boolean): Chosen {
  const other = hasDaemon(choice) ? 'daemon' : 'driver';
  // What is reported is held back until it is known to matter.
  const checks: Parameters<Progress>[] = [];
  let hypervisor: Hypervisor | undefined;
  try {
    hypervisor = openHypervisor(choice, (...line) => checks.push(line));
    if (needsRings && (other === 'daemon' || exists(STREAM_DEVICE))) tryRing(hypervisor);
    return hypervisor;
  } catch (error) {
    const { message, problem = message, reason } = error as Error & Partial<ArgoUnavailableError>;
    const driverChecks: typeof checks = [];
    let ringResult = 0;
    try {
      if (other === 'driver')
        ringResult = driver().reachDriver((...line) => driverChecks.push(line));
    } catch (deviceError) {
      if (hypervisor) return hypervisor;
      throw withBothRemedies(error as Error, deviceError as Error);
    }
    // A backend that has opened can still send, so it gives way only to a driver that has rings.
    if (ringResult < 0 && hypervisor) return hypervisor;
    // Nor does a policy that denies Argo as a whole give the driver any.
    if (ringResult < 0 && reason === 'policy-denied') throw error;
    hypervisor?.close();
    trace('taking the %s: %s', other, problem);
    checks.splice(0, Infinity, ...driverChecks, ['privcmd', `not used: ${problem}`]);
    return other;
  } finally {
    for (const line of checks) progress(...line);
  }
}

export function choose(choice: BackendChoice, options: ChoiceOptions = {}): Chosen {
  const { progress = () => undefined, needsRings = true } = options;
  const { backend } = choice;
  if (backend === 'driver') driver().reachDriver(progress);
  if (backend === 'driver' || backend === 'daemon') return backend;
  if (backend !== 'auto') return openHypervisor(choice, progress);
  if (chosenHypervisor(choice) === 'xen') return chooseOnXen(choice, progress, needsRings);
  // A container may see nothing of Xen but the daemon's socket.
  return !choice.prefersBus && hasDaemon(choice) ? 'daemon' : openHypervisor(choice, progress);
}

export interface OpenBackend {
  /** Closing its lifetime closes everything. */
  readonly backend: Backend;
  /** For the raw operations. Undefined on the driver and the daemon, which have none. */
  readonly context?: RingContext;
}

/** Opens Argo for this domain, and reclaims the rings of processes that have died in it. */
export async function openBackend(choice: BackendChoice): Promise<OpenBackend> {
  const mayUsePrivcmd = choice.backend !== 'driver' && choice.backend !== 'daemon';
  if (mayUsePrivcmd && chosenHypervisor(choice) === 'xen') await xen().privcmdReady();
  const hypervisor = choose(choice);
  if (hypervisor === 'daemon')
    return { backend: await daemonClient().DaemonBackend.open(choice.daemon!) };
  if (hypervisor === 'driver') return { backend: new (driver().DriverBackend)() };
  try {
    hypervisor.reclaim();
    const context = new RingContext(hypervisor);
    return { backend: new RingBackend(context), context };
  } catch (error) {
    hypervisor.close();
    throw error;
  }
}
