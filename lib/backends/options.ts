import * as settings from '../support/settings';
import * as validate from '../support/validate';
import type { BackendName } from './contract';
import type { WakeUpChoice } from './rings/hypervisor/contract';
import type { BackendChoice } from './rings/hypervisor/select';

const DEFAULT_DAEMON_SOCKET = '/run/xen-argo-daemon/socket';
const BACKENDS = ['xen', 'driver', 'daemon', 'software'] as const;

export interface OpenOptions {
  /**
   * Default: `'daemon'` with the option `daemon`, `'software'` with `bus`, else `XEN_ARGO_BACKEND`,
   * else `'auto'`: in a Xen guest `'xen'`, and where that cannot work the daemon or the argo-linux
   * driver. Elsewhere it is the daemon if there is one, or software.
   */
  backend?: BackendName | 'auto' | undefined;
  /** The daemon's socket. Default: `XEN_ARGO_DAEMON`, else `/run/xen-argo-daemon/socket`. */
  daemon?: string | undefined;
  /**
   * Xen only. Default: `XEN_ARGO_WAKE_UPS`, else `'auto'`: polling in an x86 domU, and the interrupt
   * elsewhere. `'interrupt'` is your word that this guest is never saved or migrated.
   */
  wakeUps?: WakeUpChoice | undefined;
  /** Software only: the domain to act as. Default: `XEN_ARGO_DOMAIN`, else 0. */
  domain?: number | undefined;
  /** Software only: the folder that stands for a host. Default: `XEN_ARGO_BUS`, else one in `/dev/shm`. */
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

/** The option, else the variable. */
function pathOf(
  option: 'bus' | 'daemon',
  variableName: string,
  given: unknown,
): string | undefined {
  const [read, wanted] =
    option === 'bus' ? [settings.path, 'a folder'] : [settings.socketPath, 'a socket'];
  if (given === undefined) {
    const text = settings.variable(variableName);
    return text === undefined ? undefined : read(variableName, text);
  }
  // A program's own string is taken as it is, but for the end of a line that it was read from.
  const path = typeof given === 'string' ? given.replace(/\r?\n$|\r$/, '') : '';
  if (!/^[^\0]+$/.test(path)) throw validate.typeError(option, `the path of ${wanted}`, given);
  if (option === 'daemon') read(option, path);
  return path;
}

export function resolveOptions(options: OpenOptions): BackendChoice {
  const { backend, wakeUps, domain, bus, daemon } = validate.object('options', options);
  const busPath = pathOf('bus', 'XEN_ARGO_BUS', bus);
  const daemonPath = pathOf('daemon', 'XEN_ARGO_DAEMON', daemon);
  // An option that names a socket or a bus has chosen the backend, whatever the variables say.
  const named = daemon !== undefined ? 'daemon' : bus !== undefined ? 'software' : undefined;
  const wanted = (backend ?? 'auto') === 'auto' ? (named ?? backend) : backend;
  return {
    backend: choiceOf('backend', 'XEN_ARGO_BACKEND', wanted, BACKENDS),
    wakeUps: choiceOf('wakeUps', 'XEN_ARGO_WAKE_UPS', wakeUps, ['interrupt', 'polling']),
    domain: domainOf(domain),
    isInherited: domain === undefined && settings.variable('XEN_ARGO_DOMAIN') !== undefined,
    bus: busPath,
    daemon: daemonPath ?? DEFAULT_DAEMON_SOCKET,
    isDaemonNamed: daemonPath !== undefined,
    prefersBus: busPath !== undefined && daemonPath === undefined,
  };
}
