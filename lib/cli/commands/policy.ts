import { spawnSync } from 'node:child_process';
import { readdirSync, statSync } from 'node:fs';
import { types } from 'node:util';

import type { Command } from 'commander';

import { daemon } from '../../bundle';
import { systemAccounts } from '../../daemon/policy/accounts';
import { type Caller, identify } from '../../daemon/policy/caller';
import { isPolicyName, readEntries } from '../../daemon/policy/file';
import { ACTIONS, EVERY, parseWho } from '../../daemon/policy/parse';
import type { AccountItem, Action, Place } from '../../daemon/policy/parse';
import { Policy, type Subject } from '../../daemon/policy/policy';
import { overruled, unknownAccounts, unknownDomains } from '../../daemon/policy/remarks';
import { fieldsOf, quote } from '../../daemon/policy/words';
import { isUuid, nameKey, selects } from '../../domains/match';
import * as settings from '../../support/settings';
import { backendOptions, choice, domain, path, repeated, uint32, UsageError } from '../arguments';
import { complain, messageOf } from '../messages';
import { answer } from '../stdio/output';

/** Stands for an id that was not given and cannot be found. No rule has it. */
const NO_ID = -1;
/** The names that systemd gives to the user of a unit as they are. It makes a hash of any other. */
const UNIT_USER = /^[a-z_][\w-]{0,30}$/;

interface Options {
  json?: boolean;
  policy?: string[];
}

async function idOf({ kind, is, spelling }: AccountItem): Promise<number> {
  if (typeof is === 'number') return is;
  const [, inOtherCase] =
    [...systemAccounts.listed(kind).ids].find(([name]) => nameKey(name) === is) ?? [];
  return (
    (await systemAccounts.idOf(kind, spelling)) ??
    inOtherCase ??
    (await systemAccounts.idOf(kind, is)) ??
    NO_ID
  );
}

/** Those that the user would have after logging in here. */
function gidsOf(uid: number): number[] {
  const { stdout } = spawnSync('id', ['-G', '--', String(uid)], {
    encoding: 'utf8',
    timeout: 5000,
  });
  return ((stdout as string | null)?.match(/\d+/g) ?? []).map(Number);
}

function parseCaller(text: string): AccountItem[] {
  try {
    const words = fieldsOf(settings.tidy(text)).flat();
    if (words.length === 0) throw new Error('the caller is empty');
    return words.map(parseWho).filter((who) => who !== EVERY);
  } catch (error) {
    throw new UsageError(messageOf(error));
  }
}

/** The caller as the daemon would find it, with the groups that are listed beside the user's own. */
async function callerOf(text: string, policy: Policy): Promise<Caller> {
  const items = await Promise.all(
    parseCaller(text).map(async (item) => ({ ...item, id: await idOf(item) })),
  );
  const [user, second] = items.filter(({ kind }) => kind === 'user');
  if (second) throw new UsageError('a caller is one user, and any number of groups');
  const uid = user?.id ?? NO_ID;
  const listed = items.filter(({ kind }) => kind === 'group').map(({ id }) => id);
  const [gid = NO_ID, ...gids] = [...gidsOf(uid), ...listed];
  const caller = await identify({ uid, gid, gids, pid: process.pid }, policy.accountNames);
  // An account that is not there now, such as that of a unit which is stopped, goes by its name.
  for (const { kind, is } of items.filter(({ id }) => id === NO_ID)) {
    caller.accounts?.[kind].own.add(is);
    caller.accounts?.[kind].covered.add(is);
  }
  return caller;
}

function liveDomains(command: Command): Promise<readonly Subject[] | Error> {
  return daemon()
    .readDomains(backendOptions(command))
    .catch((error: unknown) => error as Error);
}

/** The live domain that is meant, or else one of which only what was given is known. */
async function subjectOf(
  command: Command,
  policy: Policy,
  given: number | { name: string },
): Promise<Subject> {
  const word = typeof given === 'number' ? given : given.name;
  const all = await liveDomains(command);
  const [found, second] = (types.isNativeError(all) ? [] : all).filter(
    ({ domain, name, uuid, claimedName }) =>
      typeof word === 'number'
        ? domain === word
        : selects({ name: word }, { name: claimedName ?? name, uuid }),
  );
  if (second) throw new UsageError('several domains have that name. Give an id or a UUID');
  if (found) return found;
  const formOf = (item: number | string): string =>
    typeof item === 'number' ? 'id' : isUuid(item) ? 'UUID' : 'name';
  const form = formOf(word);
  const items = policy.rules.flatMap(({ domains }) => domains);
  if (items.some((item) => item !== EVERY && formOf(item) !== form)) {
    const why = types.isNativeError(all) ? all.message : 'no live domain has it';
    complain(`all but that domain's ${form} is taken as unknown: ${why}`);
  }
  if (typeof word === 'number') return { domain: word };
  return form === 'UUID' ? { domain: NO_ID, uuid: word } : { domain: NO_ID, name: word };
}

function remarkOn({ kind, name }: { kind: string; name: string }): string {
  if (/^\d+$/.test(name)) {
    return `names ${kind} ${name}, an id that systemd lends to one unit after another. Write the unit's name.`;
  }
  const hint = UNIT_USER.test(name)
    ? ''
    : ' For DynamicUser=, systemd makes a hash of such a name, so give the unit a User= and write that.';
  return `names ${kind} ${name}, which this machine does not have now.${hint}`;
}

/** A `deny` in such a file would silently deny nothing. */
function unreadFiles(paths: string[]): string[] {
  return paths
    .filter((path) => statSync(path).isDirectory())
    .flatMap((path) => readdirSync(path).map((name) => ({ path, name })))
    .filter(({ name }) => !isPolicyName(name) && !name.startsWith('.'))
    .map(({ path, name }) => `${quote(name)} in ${path} is not read: only *.policy is.`);
}

async function check(paths: string[], { json }: Options, command: Command): Promise<void> {
  const policy = new Policy(readEntries(paths));
  const { rules, showings } = policy;
  const count = (n: number, what: string): string => `${n} ${what}${n === 1 ? '' : 's'}`;
  const summary = `${count(rules.length, 'rule')} and ${count(showings.length, '"show" line')}`;
  const note = rules.some(({ allows }) => allows) ? '' : ' It denies everything.';
  const [idle, unknown] = [overruled(rules), await unknownAccounts(policy)];
  const hasNames = unknownDomains(policy, []).length > 0;
  const all = hasNames ? await liveDomains(command) : [];
  const absent = types.isNativeError(all) ? null : unknownDomains(policy, all);
  const understood = rules.map((rule) => ({
    ...rule,
    who: rule.who.map((who) => (who === EVERY ? who : { kind: who.kind, is: who.is })),
  }));
  const at = ({ file, line }: Place): string =>
    paths.length === 1 && file === paths[0] ? String(line) : `${line} of ${file}`;
  answer(json, { rules: understood, showings, overruled: idle, unknown, unknownDomains: absent }, [
    `The policy is valid: ${summary}.${note}`,
    ...unreadFiles(paths),
    ...idle.map((each) => {
      const by = at({ file: each.byFile, line: each.by });
      return `Line ${at(each)} has no effect, since line ${by} matches first.`;
    }),
    ...unknown.map((each) => `Line ${at(each)} ${remarkOn(each)}`),
    ...(absent?.map(
      (each) => `Line ${at(each)} has ${quote(each.name)}, which no live domain matches.`,
    ) ?? [`The names of domains were not checked: ${messageOf(all)}`]),
  ]);
}

type Question = [path: string, who: string, Action, port: number, number | { name: string }];

async function explain(...args: [...Question, Options, Command]): Promise<void> {
  const [first, who, action, port, where, { json, policy: others = [] }, command] = args;
  // Status 1 would say that it is denied.
  process.exitCode = 2;
  const policy = new Policy(readEntries([first, ...others], false));
  const caller = await callerOf(who, policy);
  const subject = await subjectOf(command, policy, where);
  const { allowed, file, line, reason } = policy.decide(caller, action, port, subject);
  const rule = policy.rules.find((each) => each.file === file && each.line === line)?.text ?? null;
  const lines = [`${allowed ? 'allowed' : 'denied'}: ${reason}`];
  if (rule) lines.push(`${file!}:${line!}: ${rule}`);
  answer(json, { allowed, file, line, rule, reason }, lines);
  process.exitCode = allowed ? 0 : 1;
}

export function define(command: Command): void {
  command.description("check the daemon's policy, or ask what it decides");
  command
    .command('check')
    .description('report each line that is wrong. Status 0 if the daemon would take the policy')
    .argument('<path...>', "the policy's files and folders", repeated(path))
    .option('--json', 'answer with the rules as they were understood')
    .action(check);
  command
    .command('explain')
    .description('give a verdict and its line. Status 0 if allowed, 1 if denied, 2 for a mistake')
    .argument('<path>', "the policy's file or folder", path)
    .argument('<caller>', 'user:NAME, group:NAME, or a list of one user and groups')
    .argument('<action>', 'listen or connect', choice(ACTIONS))
    .argument('<port>', 'the Argo port', uint32)
    .argument('<domain>', 'an id, a name or a UUID', domain)
    .option('--policy <path>', 'a file or folder that follows it. Repeatable', repeated(path))
    .option('--json', 'answer in JSON')
    .action(explain);
}
