import type { BackendName } from './contract';
import type { BackendChoice } from './select';
import { parseDomain } from '../abi/address';
import * as validate from '../support/validate';

export interface OpenOptions {
  /** Default: `XEN_ARGO_BACKEND`, else `'auto'`: Xen in a Xen guest, and software elsewhere. */
  backend?: BackendName | 'auto' | undefined;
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

function backendOf(given: unknown): BackendChoice['backend'] {
  const value = given ?? variable('XEN_ARGO_BACKEND') ?? 'auto';
  if (value === 'xen' || value === 'software' || value === 'auto') return value;
  const complain = typeof value === 'string' ? validate.rangeError : validate.typeError;
  const name = given === undefined ? 'XEN_ARGO_BACKEND' : 'backend';
  throw complain(name, "'xen', 'software' or 'auto'", value);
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
  const { backend, domain, bus } = validate.object('options', options);
  return {
    backend: backendOf(backend),
    domain: domainOf(domain),
    bus: busPath('bus', bus) ?? variable('XEN_ARGO_BUS'),
  };
}
