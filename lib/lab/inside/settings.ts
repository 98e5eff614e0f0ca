// What the host tells the programs that it boots.
import { readFileSync } from 'node:fs';

export const SETTINGS_FILE = '/lab/settings.json';
export const HEARTBEAT_MS = 5000;
/** Options for every kernel, which turn off what only costs time here. */
export const HASTE = 'mitigations=off init_on_alloc=0 cryptomgr.notests rodata=off';
/** What Linux prints when it meets a fault of its own, whether or not it can go on. */
export const KERNEL_FAULT =
  /^\[[ .\d]+\] (Kernel panic|kernel BUG at|(Internal error: )?Oops\b|general protection fault)/;

export interface Settings {
  folder: string;
  env: Record<string, string>;
  cpus: number;
  isEmulated: boolean;
  bootTimeout: number;
  /** In MiB, the least in which each kind of guest can unpack its files. */
  leastMemory: { tiny: number; full: number; systemd: number };
}

/** Also takes on the project's folder and variables, for programs to inherit. */
export function enter(): Settings {
  const settings = JSON.parse(readFileSync(SETTINGS_FILE, 'utf8')) as Settings;
  Object.assign(process.env, settings.env);
  process.chdir(settings.folder);
  return settings;
}

/** In MiB, for a guest with Node whose memory is not given. More would make a restore slower. */
export function usualMemory(least: number): number {
  return Math.max(384, least + 32);
}
