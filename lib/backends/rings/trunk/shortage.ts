// Who suffers when a port has no ring of its own: programs on the argo-linux driver, which know no trunk.
import { quote } from '../../../support/text';
import type { Tenant, Trunk } from './trunk';

/** What it costs to take a ring back: nothing, or perhaps or surely the driver's way to that port. */
export const [FREE, UNKNOWN, HARMFUL] = [0, 1, 2];

export function costOf({ isCaller }: Tenant, trunk: Trunk): number {
  if (isCaller) return FREE;
  return trunk.hasDriverPeer ? HARMFUL : trunk.hasTrunkPeer ? FREE : UNKNOWN;
}

const lacking = (trunk: Trunk): Tenant[] =>
  trunk.tenants.filter((each) => !each.hasRing && costOf(each, trunk) > FREE);

export const lacksRings = (trunk: Trunk): boolean => lacking(trunk).length > 0;

const MOST_PORTS_TOLD = 10;

function describe(trunk: Trunk): string {
  const bindings = lacking(trunk).map(({ binding }) => binding);
  const ports = bindings.map(({ port }) => port).sort((a, b) => a - b);
  const more = ports.length > MOST_PORTS_TOLD ? ' and more' : '';
  const name = trunk.record?.name ? ` ${quote(trunk.record.name)}` : '';
  return `domain ${bindings[0]!.partner}${name} on ${ports.slice(0, MOST_PORTS_TOLD).join(', ')}${more}`;
}

export function describeShortage(trunks: Trunk[], lacksPages: boolean): string | undefined {
  if (trunks.length === 0) return undefined;
  return (
    `no ring is left for ${trunks.map(describe).join('; ')}. xen-argo in those guests gets through ` +
    'all the same, unless it is on the driver. If they run programs on the driver, ' +
    `${lacksPages ? 'raise xen_gntalloc.limit, or ' : ''}open fewer ports to the other guests`
  );
}
