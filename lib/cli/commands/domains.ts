import type { Command } from 'commander';

import type { Argo, DomainInfo } from '../..';
import { printable } from '../messages';
import { withArgo } from '../peers';
import { answer, print, table } from '../stdio/output';
import { announceReady } from '../systemd';

const SIGNS = { added: '+', renamed: '=', gone: '-' };

async function watch(argo: Argo, json: boolean | undefined): Promise<void> {
  const report = (event: keyof typeof SIGNS, info: DomainInfo): void => {
    const text = `${SIGNS[event]} ${info.domain} ${info.name ?? '-'}`;
    print([json ? JSON.stringify({ event, ...info }) : text]);
  };
  let before = new Map<number, DomainInfo>();
  for await (const all of argo.watchDomains()) {
    const now = new Map(all.map((info) => [info.domain, info]));
    for (const [id, info] of before) if (!now.has(id)) report('gone', info);
    for (const [id, info] of now) {
      if (before.get(id)?.name !== info.name) report(before.has(id) ? 'renamed' : 'added', info);
    }
    before = now;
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
