import { type Command, InvalidArgumentError, Option } from 'commander';

import type { OpenOptions } from '..';
import * as settings from '../support/settings';
import { messageOf } from './messages';

type Parser<T> = (text: string) => T;

/** The command line asks for something that makes no sense. */
export class UsageError extends Error {}

/** Commander names the option and repeats the text, so only what was wanted is left to say. */
export function parser<T>(read: (name: string, text: string) => T, hint = ''): Parser<T> {
  return (text) => {
    try {
      return read('', text);
    } catch (error) {
      const wanted = /must be (.*?)\. Received/.exec(messageOf(error))?.[1];
      throw wanted ? new InvalidArgumentError(`Use ${wanted}.${hint}`) : error;
    }
  };
}

export function integer(min: number, max: number): Parser<number> {
  return parser((name, text) => settings.integer(name, text, min, max));
}

export function size(min: number, max: number): Parser<number> {
  return parser((name, text) => settings.size(name, text, min, max));
}

export function choice<T extends string>(words: readonly T[]): Parser<T> {
  return parser((name, text) => settings.choice(name, text, words));
}

function domainParser<T>(read: (name: string, text: string) => T): Parser<T> {
  const parse = parser(read);
  return (text) => {
    if (/^-[a-z-]/i.test(text)) throw new InvalidArgumentError('That is an option: name a domain.');
    // ssh, like all that use inet_aton(), writes the host `3` as `0.0.0.3`.
    return parse(settings.tidy(text).replace(/^0(?=\.0\.\d+\.\d+$)/, '1'));
  };
}

export const uint32 = integer(0, 0xffffffff);
export const anySize = size(0, 0xffffffff);
export const domain = domainParser(settings.domainOrName);
export const partner = domainParser(settings.partner);
export const path = parser(settings.path);
export const socketPath = parser(settings.socketPath);
export const host = parser(settings.host);
/** Returns milliseconds. */
export const duration = parser(settings.duration);

export function repeated<T>(parse: Parser<T>): (text: string, before?: T[]) => T[] {
  return (text, before = []) => [...before, parse(text)];
}

/** For an option that may be repeated, or hold a list with commas. */
export function listOf<T>(parse: Parser<T>): (text: string, before?: T[]) => T[] {
  return (text, before = []) => [...before, ...settings.tidy(text).split(',').map(parse)];
}

export function domainsOption(description: string): Option {
  return new Option('-d, --domain <domain>', description).argParser(listOf(partner));
}

export function waitOption(description: string): Option {
  const hint = ' To wait for ever, put -w last or before another option.';
  const time = parser(settings.duration, hint);
  return new Option('-w, --wait [seconds]', description).argParser(time);
}

/** The options of a command that calls out, unless the option `listening` is given. */
export function addDialingOptions(command: Command, listening: string[] = []): Command {
  const sourcePort = new Option(
    '--source-port <port>',
    'the Argo port to call or send from (default: a free one)',
  );
  return command
    .addOption(waitOption('wait for a peer that is not up yet').conflicts(listening))
    .addOption(sourcePort.argParser(uint32).conflicts(listening))
    .option('--ring-size <bytes>', 'the size of our own ring', anySize);
}

export function addBackendOptions(command: Command): void {
  const addChoice = (flags: string, variable: string, words: string[]): void => {
    command.option(flags, `as ${variable}: ${words.join(', ')}`, choice(words));
  };
  const backends = ['auto', 'xen', 'driver', 'daemon', 'software'];
  addChoice('--backend <name>', 'XEN_ARGO_BACKEND', backends);
  addChoice('--wake-ups <how>', 'XEN_ARGO_WAKE_UPS', ['auto', 'interrupt', 'polling']);
  command
    .option('--daemon <path>', "the daemon's socket: as XEN_ARGO_DAEMON", socketPath)
    .option('--bus <folder>', 'software only: as XEN_ARGO_BUS', path)
    .option('--as-domain <domain>', 'software only: as XEN_ARGO_DOMAIN', parser(settings.domain));
}

export function backendOptions(command: Command): OpenOptions {
  const { backend, wakeUps, bus, daemon, asDomain } = command.optsWithGlobals<
    OpenOptions & { asDomain?: number; daemon?: string }
  >();
  return { backend, wakeUps, bus, domain: asDomain, ...(daemon && { daemon }) };
}
