import * as settings from '../support/settings';
import * as validate from '../support/validate';
import type { BackendName, WakeUpChoice } from './contract';
import type { BackendChoice } from './select';

export interface OpenOptions {
  /**
   * Default: `XEN_ARGO_BACKEND`, else `'auto'`: in a Xen guest `'xen'`, or the argo-linux driver
   * where that cannot work, and elsewhere software.
   */
  backend?: BackendName | 'driver' | 'auto' | undefined;
  /**
   * Xen only. Default: `XEN_ARGO_WAKE_UPS`, else `'auto'`: polling in an x86 domU, and the interrupt
   * elsewhere. `'interrupt'` is your word that this guest is never saved or migrated.
   */
  wakeUps?: WakeUpChoice | undefined;
  /** Software only: the domain to act as. Default: `XEN_ARGO_DOMAIN`, else 0. */
  domain?: number | undefined;
  /** Software only: the folder that stands for a host. Default: `XEN_ARGO_BUS`, else the user's own. */
  bus?: string | undefined;
}

/** The option, else the variable, else `'auto'`. */
function choiceOf<T extends string>(
  option: string,
  variableName: string,
  given: unknown,
  choices: readonly T[],
): T | 'auto' {
  const words = [...choices, 'auto' as const];
  if (given === undefined || given === null) {
    return settings.choice(variableName, settings.variable(variableName) ?? 'auto', words);
  }
  if (words.includes(given as T)) return given as T;
  const complain = typeof given === 'string' ? validate.rangeError : validate.typeError;
  throw complain(option, settings.oneOf(words), given);
}

function domainOf(given: unknown): number {
  if (given !== undefined) return validate.domainId('domain', given);
  return settings.domain('XEN_ARGO_DOMAIN', settings.variable('XEN_ARGO_DOMAIN') ?? '0');
}

function busOf(given: unknown): string | undefined {
  if (given === undefined) {
    const text = settings.variable('XEN_ARGO_BUS');
    return text === undefined ? undefined : settings.path('XEN_ARGO_BUS', text);
  }
  // A program's own string is taken as it is, but for the end of a line that it was read from.
  const path = typeof given === 'string' ? given.replace(/\r?\n$|\r$/, '') : '';
  if (/^[^\0]+$/.test(path)) return path;
  throw validate.typeError('bus', 'the path of a folder', given);
}

export function resolveOptions(options: OpenOptions): BackendChoice {
  const { backend, wakeUps, domain, bus } = validate.object('options', options);
  return {
    backend: choiceOf('backend', 'XEN_ARGO_BACKEND', backend, ['xen', 'driver', 'software']),
    wakeUps: choiceOf('wakeUps', 'XEN_ARGO_WAKE_UPS', wakeUps, ['interrupt', 'polling']),
    domain: domainOf(domain),
    isInherited: domain === undefined && settings.variable('XEN_ARGO_DOMAIN') !== undefined,
    bus: busOf(bus),
  };
}
