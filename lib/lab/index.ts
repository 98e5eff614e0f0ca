// xen-argo/lab
import { failed, planOf, runCommand, type Site } from './command';
import { type LabOptions, type LabResult, settle } from './options';
import { Watch } from './watch';
import type { Finding } from './xen/inputs';

export type { ExecOptions, ExecResult, ForBytes, Guest, Lab } from './client';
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
  let watch: Watch | undefined;
  async function use(site: Site) {
    if (watch) return watch.runOn(site);
    const outcome = await runCommand(site, settled);
    await site.collect?.();
    return outcome;
  }
  try {
    // A wrong policy is not worth a boot.
    planOf(settled);
    if (settled.watch) watch = new Watch(settled);
    if (settled.software) return await (await import('./software.js')).runOnBus(settled, use);
    return await (await import('./xen/run.js')).runOnXen(settled, use);
  } catch (error) {
    return { ...failed(error), console: [] };
  } finally {
    watch?.saves.close();
  }
}

/** What `xen-argo lab --check` does: it looks for each thing that real Xen needs, and boots nothing. */
export async function checkLab(options: LabOptions = {}): Promise<Finding[]> {
  const { findInputs } = await import('./xen/inputs.js');
  const settled = settle({ ...options, xen: options.xen ?? '', command: ['true'] });
  planOf(settled);
  return findInputs(settled, true).findings;
}
