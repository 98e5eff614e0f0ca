import type { Command } from 'commander';

import type { Address, Argo, RingStatus } from '../..';
import { JUST_LOOKING } from '../../abi/notify-list';
import { anySize, domain, uint32, waitOption } from '../arguments';
import { type Destination, type Dialing, resolve, withArgo } from '../peers';
import { answer } from '../stdio/output';
import { allowing, retry } from '../waiting';

interface ProbeOptions extends Destination, Pick<Dialing, 'wait'> {
  size?: number;
  json?: boolean;
}

type Findings = ReturnType<typeof examine>;

/** `space` is the largest payload that fits now. */
function examine(argo: Argo, { domain, port }: Address) {
  const ask = (spaceRequired: number): RingStatus =>
    argo.notify([{ domain, port, spaceRequired }])[0]!;
  const { exists, shared, empty, maxMessageSize } = ask(JUST_LOOKING);
  let space = empty ? maxMessageSize : 0;
  if (exists && !empty) {
    // Xen only says whether a size fits.
    for (let step = 1 << 23; step >= 16; step >>= 1)
      if (ask(space + step).sufficient) space += step;
    // Each size that fitted cancelled this domain's wake-up, which another sender may be waiting for.
    ask(space + 1);
  }
  const full = exists && space === 0;
  return { domain, port, exists, shared, empty, full, space, maxMessageSize };
}

function describe(ring: Findings): string {
  const { domain, port, space, maxMessageSize } = ring;
  if (!ring.exists) return `${domain}:${port} has no ring that this domain may send to`;
  const fill = ring.empty ? 'empty' : ring.full ? 'full' : `room for ${space} bytes now`;
  const who = ring.shared ? 'any domain' : 'this domain';
  return `${domain}:${port} takes messages of up to ${maxMessageSize} bytes from ${who}: ${fill}`;
}

export function define(command: Command): void {
  command
    .description('ask Xen about a ring. Exits with 0 if it exists')
    .requiredOption('-d, --domain <domain>', "the ring's domain, by id or name", domain)
    .option('-p, --port <port>', 'its port', uint32, 5555)
    .option('-s, --size <bytes>', 'also require room for a message of this size', anySize)
    .addOption(waitOption('wait for the ring, or the room'))
    .option('--json', 'answer in JSON')
    .action((options: ProbeOptions) =>
      withArgo(command, async (argo) => {
        const { size = 0, wait, json } = options;
        if (!argo.capabilities.rawOperations) {
          throw new Error(
            `ENOTSUP: the ${argo.backend} backend cannot ask Xen about a ring. ` +
              'Run this as root, with --backend xen',
          );
        }
        const found = await retry(
          allowing(wait),
          async () => examine(argo, await resolve(argo, options)),
          ({ exists, space, maxMessageSize }) => exists && (size <= space || size > maxMessageSize),
        );
        answer(json, found, [describe(found)]);
        process.exitCode = found.exists && size <= found.space ? 0 : 1;
      }),
    );
}
