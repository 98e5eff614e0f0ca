// Looking at a domain without keeping a handle on it.
import { types } from 'node:util';

import { type Partner, toPartner } from '../abi/address';
import { XEN_ARGO_DOMID_ANY } from '../abi/constants';
import { ArgoError, ArgoUnavailableError, hasCode, type UnavailableReason } from '../abi/errors';
import { MIN_RING_SIZE } from '../abi/limits';
import type { BackendName } from '../backends/contract';
import { choose, daemonClient, driver } from '../backends/open';
import { type OpenOptions, resolveOptions } from '../backends/options';
import type {
  Hypervisor,
  HeldRing,
  Progress,
  WakeUps,
} from '../backends/rings/hypervisor/contract';
import { chosenHypervisor } from '../backends/rings/hypervisor/select';
import { closing } from '../native/system';
import { unlessFailing } from '../support/failures';
import { ephemeralPort } from '../support/ports';
import { SLOWEST_POLL_MS } from '../support/tuning';

export interface Check {
  name: string;
  ok: boolean;
  detail: string;
}

export interface Diagnosis {
  /** Whether rings can be registered and messages sent. */
  ok: boolean;
  backend: BackendName;
  /** In the order made. Only the last can have failed. */
  checks: Check[];
  domain?: number;
  /** Whether a ring may have `'any'` as its partner. */
  wildcard?: boolean;
  wakeUps?: WakeUps;
  /** False without the native addon: the software bus then reaches no other process. */
  crossProcess?: boolean;
  /** Unless `ok`: as in ArgoUnavailableError. An error of another kind has only a `problem`. */
  reason?: UnavailableReason;
  problem?: string;
  remedy?: string;
}

export interface RingInfo {
  port: number;
  partner: Partner;
  size: number;
  /** Unread bytes, or null if they cannot be seen. */
  used: number | null;
  /** The owner, as it knew itself. */
  pid: number;
  alive: boolean;
}

const WAKE_UPS: Record<WakeUps, string> = {
  interrupt: 'by VIRQ_ARGO, the interrupt',
  doorbell: 'by doorbell',
  polling: `by polling, which adds up to ${SLOWEST_POLL_MS} ms after a pause`,
};

/** The policy's refusal, if there is one. Any other failure is thrown. */
function tryRing(hypervisor: Hypervisor, partner: number): ArgoError | undefined {
  try {
    hypervisor
      .registerRing({ port: ephemeralPort(), partner, size: MIN_RING_SIZE }, false)
      .release();
    return undefined;
  } catch (error) {
    const isRefusal = (error as ArgoError).syscall === 'register_ring';
    if (isRefusal && hasCode(error, 'EPERM', 'EACCES')) return error as ArgoError;
    throw error;
  }
}

/**
 * Throws unless a ring can be had. It tries none that is partnered with a guest itself: a debug build
 * of Xen stops the host if the guest is destroyed or saved at that moment.
 */
function assertCanRegister(hypervisor: Hypervisor): void {
  let refusal;
  try {
    refusal = tryRing(hypervisor, 0);
  } catch (error) {
    // A host can do without dom0. The ring's pages were ready by then.
    if (!hasCode(error, 'ESRCH', 'ECONNREFUSED')) throw error;
  }
  if (!refusal || !tryRing(hypervisor, XEN_ARGO_DOMID_ANY)) return;
  const remedy = 'Allow it in the XSM policy.';
  throw new ArgoUnavailableError('policy-denied', refusal.errno, `${refusal.message}.`, remedy);
}

function examine(hypervisor: Hypervisor, found: Diagnosis, progress: Progress): void {
  found.domain = hypervisor.domain;
  found.crossProcess = hypervisor.crossProcess;
  const { signal } = hypervisor;
  signal.listen(() => undefined);
  found.wakeUps = signal.kind;
  progress('wake-ups', WAKE_UPS[signal.kind] + (signal.reason ? `: ${signal.reason}` : ''));
  assertCanRegister(hypervisor);
  progress('rings', 'can be registered safely');
  const refusal = tryRing(hypervisor, XEN_ARGO_DOMID_ANY);
  found.wildcard = !refusal;
  const allowedBy =
    refusal?.code === 'EACCES'
      ? 'FLASK\'s "argo register_any_source"'
      : '"argo=1,mac-permissive=1"';
  const forbidden = `forbidden, so name each partner, or use 'each'. ${allowedBy} allows them`;
  progress('wildcard rings', refusal ? forbidden : 'allowed');
}

/** Root does not need the daemon, and there need be none. But root should hear what it lacks. */
function askDaemon(path: string, progress: Progress): void {
  const daemon = unlessFailing(() => daemonClient().examineDaemon(path, () => undefined));
  if (daemon?.shortage) progress('rings', daemon.shortage);
}

/** Checks what open() with these options would need. It registers a ring for a moment. */
export function diagnose(options: OpenOptions = {}): Diagnosis {
  const choice = resolveOptions(options);
  const backend = choice.backend === 'auto' ? 'software' : choice.backend;
  const found: Diagnosis = { ok: false, backend, checks: [] };
  const progress: Progress = (name, detail) => found.checks.push({ name, ok: true, detail });
  try {
    if (choice.backend === 'auto') found.backend = chosenHypervisor(choice);
    const chosen = choose(choice, { progress });
    if (typeof chosen === 'string') found.backend = chosen;
    if (chosen === 'driver') {
      Object.assign(found, driver().examineDriver(progress));
    } else if (chosen === 'daemon') {
      const { domain } = daemonClient().examineDaemon(choice.daemon!, progress);
      Object.assign(found, { domain, crossProcess: true });
    } else {
      closing(chosen, (hypervisor) => {
        examine(hypervisor, found, progress);
      });
      if (found.backend === 'xen') askDaemon(choice.daemon!, progress);
    }
    found.ok = true;
  } catch (error) {
    if (error instanceof ArgoUnavailableError) {
      Object.assign(found, { reason: error.reason, problem: error.problem, remedy: error.remedy });
    } else if (types.isNativeError(error) && 'syscall' in error) {
      found.problem = error.message;
    } else {
      throw error;
    }
    found.checks.push({ name: found.reason ?? 'error', ok: false, detail: found.problem ?? '' });
  }
  return found;
}

/** Or the name of a backend that has no list. */
function ringsFrom(
  options: OpenOptions,
  get: (hypervisor: Hypervisor) => HeldRing[],
): RingInfo[] | 'driver' | 'daemon' {
  const chosen = choose(resolveOptions(options), { needsRings: false });
  if (typeof chosen === 'string') return chosen;
  return closing(chosen, get)
    .sort((a, b) => a.port - b.port || a.partner - b.partner)
    .map((ring) => ({ ...ring, partner: toPartner(ring.partner) }));
}

/**
 * The rings that xen-argo's processes hold in this domain, those of dead owners included. Throws
 * ENOTSUP on the driver and the daemon.
 */
export function listRings(options: OpenOptions = {}): RingInfo[] {
  const rings = ringsFrom(options, (hypervisor) => hypervisor.heldRings());
  if (typeof rings !== 'string') return rings;
  const detail =
    rings === 'driver'
      ? 'the argo-linux driver does not list its rings'
      : "the daemon does not list its rings to its clients. Ask as root, on the daemon's own backend";
  throw new ArgoError('ENOTSUP', 'listRings', undefined, detail);
}

/**
 * Releases the rings of dead owners, as open() also does, and returns them. Neither the driver nor
 * the daemon leaves any to its users.
 */
export function reclaimRings(options: OpenOptions = {}): RingInfo[] {
  const rings = ringsFrom(options, (hypervisor) => hypervisor.reclaim());
  return typeof rings === 'string' ? [] : rings;
}
