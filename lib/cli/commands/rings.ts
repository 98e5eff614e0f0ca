import type { Command } from 'commander';

import { listRings, reclaimRings, type RingInfo } from '../..';
import { backendOptions } from '../arguments';
import { answer, table } from '../stdio/output';

const HEADINGS = ['PORT', 'PARTNER', 'SIZE', 'UNREAD', 'PID', 'OWNER'];

function row({ port, partner, size, used, pid, alive }: RingInfo): string[] {
  const fill = used === null ? '?' : `${used} (${Math.round((100 * used) / size)}%)`;
  return [port, partner, size, fill, pid, alive ? 'alive' : 'dead'].map(String);
}

export function define(command: Command): void {
  command
    .description("list the rings that xen-argo's processes hold in this domain")
    .option('--clean', 'release the rings of dead owners, and list those')
    .option('--json', 'answer in JSON')
    .action(({ clean, json }: { clean?: boolean; json?: boolean }) => {
      const rings = (clean ? reclaimRings : listRings)(backendOptions(command));
      const lines = rings.length > 0 ? table([HEADINGS, ...rings.map(row)]) : [];
      if (clean) lines.push(`Reclaimed: ${rings.length}.`);
      answer(json, rings, lines.length > 0 ? lines : ['No rings.']);
    });
}
