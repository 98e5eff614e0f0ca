// xen-argo/lab
import { type LabOptions, type LabResult, settle, STATUS } from './options';
import type { Finding } from './xen/inputs';

export type { ExecOptions, ExecResult, Guest, Lab } from './client';
export { openLab } from './client';
export type { GuestOptions, GuestType } from './guest-options';
export type { LabOptions, LabResult } from './options';
export { STATUS } from './options';
export type { GuestProcess, SpawnOptions } from './processes';
export type { StopReason } from './supervisor';
export type { Finding } from './xen/inputs';

/** What `xen-argo lab` does. It rejects only if the options make no sense. */
export async function runLab(options: LabOptions): Promise<LabResult> {
  const settled = settle(options);
  try {
    if (settled.software) return await (await import('./software.js')).runOnBus(settled);
    return await (await import('./xen/run.js')).runOnXen(settled);
  } catch (error) {
    return { status: STATUS.failed, problem: (error as Error).message, console: [] };
  }
}

/** What `xen-argo lab --check` does: it looks for each thing that real Xen needs, and boots nothing. */
export async function checkLab(options: LabOptions = {}): Promise<Finding[]> {
  const { findInputs } = await import('./xen/inputs.js');
  return findInputs(settle({ ...options, xen: options.xen ?? '' }), true).findings;
}
