import { execFileSync } from 'node:child_process';

import type { Command } from 'commander';

import { type Caller, identify } from '../daemon/policy/caller';
import { readPolicy } from '../daemon/policy/file';
import { overruled } from '../daemon/policy/overruled';
import { type Action, ACTIONS, keyOf, parseWho, type Rule } from '../daemon/policy/parse';
import { type Policy, PolicyError, type Subject } from '../daemon/policy/policy';
import { open } from '..';
import * as settings from '../support/settings';
import { backendOptions, domain, parser, uint32, UsageError } from './arguments';
import { complain, messageOf, printable } from './messages';
import { answer } from './output';

/** Stands for an id that was not given and cannot be found. No rule has it. */
const NO_ID = -1;
const DATABASES = { user: 'passwd', group: 'group' };
const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;

interface Options {
  json?: boolean;
}

function read(file: string, mustBeSafe: boolean, statusIfWrong: number): Policy | undefined {
  try {
    return readPolicy(file, { mustBeSafe });
  } catch (error) {
    if (!(error instanceof PolicyError)) throw error;
    for (const line of error.message.split('\n')) complain(line);
    process.exitCode = statusIfWrong;
    return undefined;
  }
}

/** The first group of each match in what a program prints, or none if it fails. */
function wordsFrom(program: string, words: string[], pattern: RegExp): string[] {
  try {
    const text = execFileSync(program, words, { encoding: 'utf8', stdio: 'pipe', timeout: 5000 });
    return [...text.matchAll(pattern)].map((match) => match[1]!);
  } catch {
    return [];
  }
}

/** @param written - All that was typed. Linux finds a name only in its own letter case. */
function idOf(kind: 'user' | 'group', is: number | string, written: string): number {
  if (typeof is === 'number') return is;
  const spellings = [...written.split(/[\s,:]+/).filter((word) => keyOf(word) === is), is];
  const words = [DATABASES[kind], '--', ...spellings];
  return Number(wordsFrom('getent', words, /^[^:]*:[^:]*:(\d+)/g)[0] ?? NO_ID);
}

/** The users and groups that the rules name and this machine lacks. A misspelt `deny` denies nobody. */
function unknownAccounts(rules: readonly Rule[]): { line: number; kind: string; name: string }[] {
  const listed = (database: string): Set<string> =>
    new Set(wordsFrom('getent', [database], /^([^:\n]+):/gm).map(keyOf));
  const known = { user: listed(DATABASES.user), group: listed(DATABASES.group) };
  return rules.flatMap(({ line, who, text }) =>
    who.flatMap((each) => {
      if (each === '*' || typeof each.is === 'number') return [];
      const { kind, is: name } = each;
      // A directory service may know a name that it does not list.
      return known[kind].has(name) || idOf(kind, name, text) !== NO_ID ? [] : { line, kind, name };
    }),
  );
}

/** A user has the groups that it would have after logging in here, and those that are listed with it. */
async function callerOf(text: string): Promise<Caller> {
  let items;
  try {
    items = settings
      .list('the caller', text)
      .map(parseWho)
      .filter((who) => who !== '*');
  } catch (error) {
    throw new UsageError(messageOf(error));
  }
  const [user, second] = items.filter(({ kind }) => kind === 'user');
  if (second) throw new UsageError('a caller is one user, and any number of groups');
  const uid = user ? idOf('user', user.is, text) : NO_ID;
  const listed = items
    .filter(({ kind }) => kind === 'group')
    .map(({ is }) => ({ is, id: idOf('group', is, text) }));
  const own = uid === NO_ID ? [] : wordsFrom('id', ['-G', String(uid)], /(\d+)/g).map(Number);
  const [gid = NO_ID, ...gids] = [...own, ...listed.map(({ id }) => id)];
  const found = await identify({ uid, gid, gids, pid: process.pid });
  const named = listed.flatMap(({ is, id }) => (typeof is === 'string' ? [{ id, name: is }] : []));
  const groups = [...found.groups.filter(({ id }) => id !== NO_ID), ...named];
  return {
    ...found,
    groups,
    user: typeof user?.is === 'string' ? user.is : user ? found.user : null,
  };
}

/** What else the domain goes by, as far as the rules ask and this process can find out. */
async function subjectOf(
  command: Command,
  policy: Policy,
  given: number | { name: string },
): Promise<Subject> {
  const items = policy.rules.flatMap(({ domains }) => domains).filter((item) => item !== '*');
  const uuids = items.filter((item) => UUID.test(String(item))).map(String);
  const uuid = typeof given === 'object' && UUID.test(given.name) ? given.name : undefined;
  const isName = typeof given === 'object' && !uuid;
  const known: Subject = {
    domain: typeof given === 'number' ? given : NO_ID,
    name: isName ? given.name : undefined,
    uuid,
  };
  const hasIds = items.some((item) => typeof item === 'number');
  const isEnough = isName
    ? !hasIds && uuids.length === 0
    : items.every((item) => typeof item === typeof given && !uuid);
  if (isEnough) return known;
  try {
    const argo = await open(backendOptions(command));
    try {
      const id = typeof given === 'number' ? given : await argo.lookup(given.name);
      const entry = (await argo.domains()).find((each) => each.domain === id);
      if (!entry) throw new Error(`domain ${id} is not listed`);
      const ids = await Promise.all(uuids.map((each) => argo.lookup(each).catch(() => NO_ID)));
      return { ...entry, uuid: uuids[ids.indexOf(id)] };
    } finally {
      await argo.close();
    }
  } catch (error) {
    const what = isName ? 'id and UUID are' : 'name is';
    complain(`that domain's ${what} taken as unknown: ${messageOf(error)}`);
    return known;
  }
}

function check(file: string, { json }: Options): void {
  const policy = read(file, true, 1);
  if (!policy) return;
  const { rules, showings } = policy;
  const count = (n: number, what: string): string => `${n} ${what}${n === 1 ? '' : 's'}`;
  const summary = `${count(rules.length, 'rule')} and ${count(showings.length, '"show" line')}`;
  const note = rules.some(({ allows }) => allows) ? '' : ' It denies everything.';
  const [idle, unknown] = [overruled(rules), unknownAccounts(rules)];
  answer(json, { rules, showings, overruled: idle, unknown }, [
    `The policy is valid: ${summary}.${note}`,
    ...idle.map(({ line, by }) => `Line ${line} has no effect, since line ${by} matches first.`),
    ...unknown.map(
      ({ line, kind, name }) =>
        `Line ${line} names ${kind} ${printable(name)}, which this machine does not have now.`,
    ),
  ]);
}

export function define(command: Command): void {
  const path = parser(settings.path);
  const action = parser((name, text) => settings.choice(name, text, ACTIONS));
  command.description("check the daemon's policy file, or ask what it decides");
  command
    .command('check')
    .description('report each line that is wrong. Status 0 if the daemon would take the file')
    .argument('<file>', 'the policy', path)
    .option('--json', 'answer with the rules as they were understood')
    .action(check);
  command
    .command('explain')
    .description('give a verdict and its line. Status 0 if allowed, 1 if denied, 2 for a mistake')
    .argument('<file>', 'the policy', path)
    .argument('<caller>', 'user:NAME, group:NAME, or a list of one user and groups')
    .argument('<action>', 'listen or connect', action)
    .argument('<port>', 'the Argo port', uint32)
    .argument('<domain>', 'an id, a name or a UUID', domain)
    .option('--json', 'answer in JSON')
    .action(
      async (...args: [string, string, Action, number, number | { name: string }, Options]) => {
        const [file, who, wanted, port, where, { json }] = args;
        const policy = read(file, false, 2);
        if (!policy) return;
        const [caller, subject] = [await callerOf(who), await subjectOf(command, policy, where)];
        const { allowed, line, reason } = policy.decide(caller, wanted, port, subject);
        const rule = policy.rules.find((each) => each.line === line)?.text ?? null;
        const lines = [`${allowed ? 'allowed' : 'denied'}: ${reason}`];
        if (rule) lines.push(`${file}:${line!}: ${rule}`);
        answer(json, { allowed, line, rule, reason }, lines);
        process.exitCode = allowed ? 0 : 1;
      },
    );
}
