// Answers for Argo's names, for libraries that resolve a name before they connect.
import dns from 'node:dns';
import type { LookupFunction } from 'node:net';

import { parseDomain } from '../abi/address';
import { argoAddress, isArgoHost } from './hosts';
import { library } from './library';
import { type Method, replace } from './replace';

/** An answer as a promise gives it, and as a callback does where that differs. */
type Answer = [promised: unknown, passed?: unknown[]];

const QUESTION = /^(lookup|resolve|reverse)/;
/** Node's own, taken before they are replaced. */
const [lookUp, lookUpAsPromised] = [dns.lookup as Method, dns.promises.lookup as Method];

/** Throws as Node does for wrong options. For an address it asks nobody. */
function checkLookupOptions(options: unknown): void {
  lookUp('127.0.0.1', options, () => undefined);
}

function failure(syscall: string, code: string, hostname: string, options?: ErrorOptions): Error {
  const errno = syscall === 'getaddrinfo' ? -3008 : undefined;
  const error = new Error(`${syscall} ${code} ${hostname}`, options);
  return Object.assign(error, { errno, code, syscall, hostname });
}

async function addressOf(host: string, syscall = 'getaddrinfo'): Promise<string> {
  const address = argoAddress(host) ?? (await library().findAddress(host));
  if (typeof address !== 'string') throw failure(syscall, 'ENOTFOUND', host, { cause: address });
  return address;
}

/** For a connection, which goes over Argo whatever family it asks for. */
export const lookUpOurs: LookupFunction = (host, options, callback) => {
  checkLookupOptions(options);
  library().whenSettled(addressOf(host), (error, address) => {
    callback(error, address!, 4);
  });
};

async function answer(method: string, host: string, option: unknown): Promise<Answer> {
  const { all, ttl, family = option } = Object(option) as Record<string, unknown>;
  if (method === 'lookup') {
    if (family === 6 || family === 'IPv6') throw failure('getaddrinfo', 'ENOTFOUND', host);
    const found = { address: await addressOf(host), family: 4 };
    return all ? [[found]] : [found, [found.address, 4]];
  }
  if (method === 'reverse' || method === 'lookupService') {
    const hostname = `${parseDomain(await addressOf(host))}.argo`;
    const service = String(option);
    return method === 'reverse' ? [[hostname]] : [{ hostname, service }, [hostname, service]];
  }
  const asked = method === 'resolve' && typeof option === 'string' ? option : method.slice(7);
  const type = { '': 'A', 4: 'A', 6: 'AAAA' }[asked] ?? asked.toUpperCase();
  const syscall = `query${type.charAt(0)}${type.slice(1).toLowerCase()}`;
  if (type !== 'A' && type !== 'ANY') throw failure(syscall, 'ENODATA', host);
  // A name has a new address after each boot, so no answer may be kept.
  const record = { address: await addressOf(host, syscall), ttl: 0 };
  return [[type === 'ANY' ? { ...record, type: 'A' } : ttl ? record : record.address]];
}

function withCallback(method: string, original: Method): Method {
  return function (...args) {
    const [host, option] = args;
    const callback = args.at(-1);
    if (!isArgoHost(host) || typeof callback !== 'function') return original.apply(this, args);
    if (method === 'lookup' && args.length > 2) checkLookupOptions(option);
    library().whenSettled(answer(method, host, option), (error, found) => {
      (callback as Method)(error, ...(found ? (found[1] ?? [found[0]]) : []));
    });
    return {};
  };
}

function withPromise(method: string, original: Method): Method {
  return function (...args) {
    const [host, option] = args;
    if (!isArgoHost(host)) return original.apply(this, args);
    if (method === 'lookup') void lookUpAsPromised('127.0.0.1', option);
    return answer(method, host, option).then(([promised]) => promised);
  };
}

export function divertDns(): void {
  for (const api of [dns, dns.promises]) {
    const wrap = api === dns ? withCallback : withPromise;
    for (const holder of [api, api.Resolver.prototype]) {
      const methods = Object.getOwnPropertyNames(holder).filter((name) => QUESTION.test(name));
      for (const method of methods) replace(holder, method, wrap.bind(undefined, method));
    }
  }
}
