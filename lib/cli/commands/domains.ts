import type { Command } from 'commander';

import type { Argo, DomainInfo } from '../..';
import { printable } from '../messages';
import { withArgo } from '../peers';
import { answer, print, table } from '../stdio/output';
import { announceReady } from '../systemd';

interface Change extends DomainInfo {
  event: 'added' | 'renamed' | 'gone';
}

const SIGNS = { added: '+', renamed: '=', gone: '-' };

function changes(before: DomainInfo[], now: DomainInfo[]): Change[] {
  const names = new Map(before.map(({ domain, name }) => [domain, name]));
  const live = new Set(now.map(({ domain }) => domain));
  return [
    ...before.filter(({ domain }) => !live.has(domain)).map((old) => ({ event: 'gone', ...old })),
    ...now
      .filter(({ domain, name }) => names.get(domain) !== name)
      .map((info) => ({ event: names.has(info.domain) ? 'renamed' : 'added', ...info })),
  ] as Change[];
}

async function watch(argo: Argo, json: boolean | undefined): Promise<void> {
  const line = (change: Change): string =>
    json ? JSON.stringify(change) : `${SIGNS[change.event]} ${change.domain} ${change.name ?? '-'}`;
  let known: DomainInfo[] = [];
  for await (const now of argo.watchDomains()) {
    print(changes(known, now).map(line));
    known = now;
    announceReady();
  }
}

export function define(command: Command): void {
  command
    .description("list this host's live domains")
    .option('--watch', 'go on, with a line for each that comes, goes or is renamed')
    .option('--json', 'answer in JSON; with --watch, one object a line')
    .action((options: { watch?: boolean; json?: boolean }) =>
      withArgo(command, async (argo) => {
        if (options.watch) return watch(argo, options.json);
        const all = await argo.domains();
        const rows = all.map(({ domain, name }) => [String(domain), printable(name ?? '-')]);
        answer(options.json, all, table([['ID', 'NAME'], ...rows]));
      }),
    );
}
