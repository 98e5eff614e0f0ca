// Looking at a domain without keeping a handle on it.
import { type Partner, toPartner } from '../abi/address';
import { XEN_ARGO_DOMID_ANY } from '../abi/constants';
import { ArgoError, ArgoUnavailableError, hasCode, type UnavailableReason } from '../abi/errors';
import { MIN_RING_SIZE } from '../abi/limits';
import type { Backend, HeldRing, Progress, WakeUps } from '../backends/contract';
import { chosenBackend } from '../backends/select';
import { type OpenOptions, resolveOptions } from '../backends/options';
import { ephemeralPort } from '../support/ports';
import { choose } from '../transports/choice';
import type { TransportName } from '../transports/contract';
import { cannotListRings, examineDriver } from './driver';

export interface Check {
  name: string;
  ok: boolean;
  detail: string;
}

export interface Diagnosis {
  /** Whether rings can be registered and messages sent. */
  ok: boolean;
  backend: TransportName;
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
  interrupt: 'by VIRQ_ARGO',
  doorbell: 'by doorbell',
  polling:
    'by polling, which adds up to 64 ms after a pause. VIRQ_ARGO is held by the argo-linux ' +
    'driver, or by a process whose descriptor this one may not copy',
};

function using<T>(backend: Backend, use: (backend: Backend) => T): T {
  try {
    return use(backend);
  } finally {
    backend.close();
  }
}

function canRegister(backend: Backend, partner: number): boolean {
  try {
    backend.registerRing({ port: ephemeralPort(), partner, size: MIN_RING_SIZE }, false).release();
    return true;
  } catch (error) {
    if (partner === XEN_ARGO_DOMID_ANY && hasCode(error, 'EPERM')) return false;
    throw error;
  }
}

function examine(backend: Backend, found: Diagnosis, progress: Progress): void {
  found.domain = backend.domain;
  found.crossProcess = backend.crossProcess;
  backend.signal.listen(() => undefined);
  found.wakeUps = backend.signal.kind;
  progress('wake-ups', WAKE_UPS[found.wakeUps]);
  canRegister(backend, backend.domain);
  progress('rings', 'can be registered safely');
  found.wildcard = canRegister(backend, XEN_ARGO_DOMID_ANY);
  const forbidden = 'forbidden, so name each partner. "argo=1,mac-permissive=1" allows them';
  progress('wildcard rings', found.wildcard ? 'allowed' : forbidden);
  found.ok = true;
}

/** Checks what open() with these options would need. It registers a ring for a moment. */
export function diagnose(options: OpenOptions = {}): Diagnosis {
  const choice = resolveOptions(options);
  const backend = choice.backend === 'auto' ? chosenBackend(choice) : choice.backend;
  const found: Diagnosis = { ok: false, backend, checks: [] };
  const progress: Progress = (name, detail) => found.checks.push({ name, ok: true, detail });
  try {
    const chosen = choose(choice, { progress });
    if (chosen === 'driver') {
      found.backend = chosen;
      Object.assign(found, examineDriver(progress), { ok: true });
    } else {
      using(chosen, (backend) => {
        examine(backend, found, progress);
      });
    }
  } catch (error) {
    if (error instanceof ArgoUnavailableError) {
      Object.assign(found, { reason: error.reason, problem: error.problem, remedy: error.remedy });
    } else if (error instanceof ArgoError || (error instanceof Error && 'syscall' in error)) {
      found.problem = error.message;
    } else {
      throw error;
    }
    found.checks.push({ name: found.reason ?? 'error', ok: false, detail: found.problem ?? '' });
  }
  return found;
}

/** Undefined on the driver. */
function ringsFrom(
  options: OpenOptions,
  get: (backend: Backend) => HeldRing[],
): RingInfo[] | undefined {
  const chosen = choose(resolveOptions(options), { needsRings: false });
  if (chosen === 'driver') return undefined;
  return using(chosen, get)
    .sort((a, b) => a.port - b.port || a.partner - b.partner)
    .map((ring) => ({ ...ring, partner: toPartner(ring.partner) }));
}

/** The rings that xen-argo's processes hold in this domain, those of dead owners included. Throws ENOTSUP on the driver. */
export function listRings(options: OpenOptions = {}): RingInfo[] {
  const rings = ringsFrom(options, (backend) => backend.heldRings());
  if (rings) return rings;
  throw cannotListRings();
}

/** Releases the rings of dead owners, as open() also does, and returns them. The driver leaves none. */
export function reclaimRings(options: OpenOptions = {}): RingInfo[] {
  return ringsFrom(options, (backend) => backend.reclaim()) ?? [];
}
