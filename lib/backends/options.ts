import type { BackendName, WakeUpChoice } from './contract';
import type { BackendChoice } from './select';
import { parseDomain } from '../abi/address';
import * as validate from '../support/validate';

export interface OpenOptions {
  /** Default: `XEN_ARGO_BACKEND`, else `'auto'`: Xen in a Xen guest, and software elsewhere. */
  backend?: BackendName | 'auto' | undefined;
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

/** An empty variable counts as unset. */
function variable(name: string): string | undefined {
  const value = process.env[name];
  return value === '' ? undefined : value;
}

/** The option, else the variable, else `'auto'`. */
function choiceOf<T extends string>(
  option: string,
  variableName: string,
  given: unknown,
  choices: readonly T[],
): T | 'auto' {
  const value = given ?? variable(variableName) ?? 'auto';
  if (value === 'auto' || choices.includes(value as T)) return value as T | 'auto';
  const complain = typeof value === 'string' ? validate.rangeError : validate.typeError;
  const wanted = `${choices.map((choice) => `'${choice}'`).join(', ')} or 'auto'`;
  throw complain(given === undefined ? variableName : option, wanted, value);
}

function domainOf(given: unknown): number {
  if (given !== undefined) return validate.domainId('domain', given);
  const text = variable('XEN_ARGO_DOMAIN') ?? '0';
  try {
    return parseDomain(text);
  } catch {
    throw validate.rangeError('XEN_ARGO_DOMAIN', 'a domain id from 0 to 32751', text);
  }
}

export function busPath(name: string, given: unknown): string | undefined {
  if (given === undefined || (typeof given === 'string' && /^[^\0]+$/.test(given))) return given;
  throw validate.typeError(name, 'the path of a folder', given);
}

export function resolveOptions(options: OpenOptions): BackendChoice {
  const { backend, wakeUps, domain, bus } = validate.object('options', options);
  return {
    backend: choiceOf('backend', 'XEN_ARGO_BACKEND', backend, ['xen', 'software']),
    wakeUps: choiceOf('wakeUps', 'XEN_ARGO_WAKE_UPS', wakeUps, ['interrupt', 'polling']),
    domain: domainOf(domain),
    bus: busPath('bus', bus) ?? variable('XEN_ARGO_BUS'),
  };
}
