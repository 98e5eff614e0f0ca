import * as settings from '../support/settings';
import * as validate from '../support/validate';

export const DOM0 = 'Domain-0';

export type GuestType = 'pv' | 'pvh' | 'hvm';
const GUEST_TYPES: readonly GuestType[] = ['pv', 'pvh', 'hvm'];

/** On a bus only `policy` has an effect. The others are checked. */
export interface GuestOptions {
  /** Files and folders of a policy. The guest gets a daemon, and its programs go through that. */
  policy?: string | readonly string[] | undefined;
  /** Default `'pv'`, and on Arm `'pvh'`. */
  type?: GuestType | undefined;
  /** Default 1. */
  cpus?: number | undefined;
  /** The machine's CPUs that it may run on, as `cpus` in xl.cfg. */
  pin?: string | readonly string[] | undefined;
  /** In MiB. It is raised if the guest's files would not fit. */
  memory?: number | undefined;
  /** More for its kernel's command line. */
  kernelOptions?: string | undefined;
  /** Kernel modules to load at boot, from those that the lab brought. The driver is `'xen-argo'`. */
  modules?: readonly string[] | undefined;
  /** Its privcmd refuses hypercalls, as a current kernel's does by default. */
  restricted?: boolean | undefined;
  /** Its kernel is locked down, after `modules` are loaded. */
  lockdown?: boolean | undefined;
  /** Its pid 1 is systemd. */
  systemd?: boolean | undefined;
  /** It has no Node and no project, and runs one program at a time, with no input. */
  tiny?: boolean | undefined;
  /** It exists but never runs, and so costs no time. */
  placeholder?: boolean | undefined;
  /** xl's daemon watches it, as a soft reset needs. */
  monitored?: boolean | undefined;
  /** A crash of its kernel is part of the test, and does not fail the lab. */
  mayCrash?: boolean | undefined;
  /** More settings of xl.cfg. A network device is refused. */
  xl?: Record<string, string | number | readonly string[]> | undefined;
}

const FLAGS = [
  ...['restricted', 'lockdown', 'systemd', 'tiny'],
  ...['placeholder', 'monitored', 'mayCrash'],
];
const OTHERS = ['policy', 'type', 'cpus', 'pin', 'memory', 'kernelOptions', 'modules', 'xl'];
/** xl would take a number for an id, and a leading dash for an option. */
const NAME = /^(?!\d+$|-|Domain-0$)[^\p{Cc}/"\\]{1,64}$/u;

export function text(name: string, value: unknown): string {
  if (typeof value === 'string' && !value.includes('\0')) return value;
  throw validate.typeError(name, 'a string', value);
}

export function texts(name: string, value: unknown): string[] {
  if (!Array.isArray(value)) throw validate.typeError(name, 'an array of strings', value);
  return value.map((each, i) => text(`${name}[${i}]`, each));
}

export function checkGuest(name: string, options: GuestOptions): void {
  if (!NAME.test(text('name', name))) {
    const wanted = 'up to 64 characters, not a number or Domain-0, with no slash or quotes';
    throw validate.rangeError('name', wanted, name);
  }
  for (const [key, value] of Object.entries(validate.object('options', options))) {
    if (FLAGS.includes(key)) validate.flag(key, value);
    else if (!OTHERS.includes(key)) throw new TypeError(`A guest has no option called ${key}.`);
  }
  const { policy = [], type, cpus, pin, memory, kernelOptions, modules, xl } = options;
  if (texts('policy', [policy].flat()).length > 0 && (options.tiny || options.placeholder)) {
    throw new TypeError(`${name} has no Node to run a daemon, and so cannot have a policy.`);
  }
  if (type !== undefined && !GUEST_TYPES.includes(type)) {
    throw validate.rangeError('type', settings.oneOf(GUEST_TYPES), type);
  }
  if (cpus !== undefined) validate.integer('cpus', cpus, 1, 32);
  if (memory !== undefined) validate.integer('memory', memory, 1, 1 << 20);
  if (pin !== undefined) texts('pin', [pin].flat());
  if (kernelOptions !== undefined) text('kernelOptions', kernelOptions);
  if (modules !== undefined) texts('modules', modules);
  for (const key of Object.keys(validate.object('xl', xl ?? {}))) {
    if (!/^\w+$/.test(key)) throw new TypeError(`xl.cfg has no setting called ${key}.`);
    if (/^vif2?$/.test(key)) throw new TypeError('The lab gives no guest a network device.');
  }
}
