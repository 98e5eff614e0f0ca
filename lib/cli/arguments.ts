import { type Command, InvalidArgumentError, Option } from 'commander';

import { type OpenOptions, parseDomain } from '..';

/** The command line asks for something that makes no sense. */
export class UsageError extends Error {}

export function integer(min: number, max: number): (text: string) => number {
  return (text) => {
    const value = /^(\d+|0x[\da-f]+)$/i.test(text) ? Number(text) : NaN;
    if (value >= min && value <= max) return value;
    throw new InvalidArgumentError(`Use a number from ${min} to ${max}, in decimal or hex.`);
  };
}

export const uint32 = integer(0, 0xffffffff);

export function domain(text: string): number {
  try {
    return parseDomain(text);
  } catch (error) {
    throw new InvalidArgumentError(`${(error as Error).message}.`);
  }
}

/** Reads seconds, and returns milliseconds. */
export function seconds(text: string): number {
  if (/^\d+(\.\d+)?$/.test(text) && Number(text) <= 2_000_000) return Number(text) * 1000;
  throw new InvalidArgumentError('Use a number of seconds, up to 2000000.');
}

export function repeated<T>(parse: (text: string) => T): (text: string, before?: T[]) => T[] {
  return (text, before = []) => [...before, parse(text)];
}

export function domainsOption(description: string): Option {
  return new Option('-d, --domain <domain>', description).argParser(repeated(domain));
}

export function waitOption(description: string): Option {
  return new Option('-w, --wait [seconds]', description).argParser(seconds);
}

export function ringSizeOption(): Option {
  return new Option('--ring-size <bytes>', 'the size of our own ring').argParser(uint32);
}

export function addBackendOptions(command: Command): void {
  const backends = ['auto', 'xen', 'software'];
  command
    .addOption(new Option('--backend <name>', 'as XEN_ARGO_BACKEND').choices(backends))
    .option('--bus <folder>', 'software only: as XEN_ARGO_BUS')
    .option('--as-domain <domain>', 'software only: as XEN_ARGO_DOMAIN', domain);
}

export function backendOptions(command: Command): OpenOptions {
  const { backend, bus, asDomain } = command.optsWithGlobals<OpenOptions & { asDomain?: number }>();
  return { backend, bus, domain: asDomain };
}
