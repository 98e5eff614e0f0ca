// What xl does to the domains of a host, done to those of a bus.
import { ArgoError } from '../../../../abi/errors';
import type { Bus } from './bus';
import { type Labels, LABELS, readLabels } from './directory';
import { HOME, RESTORES } from './doorbell';
import type { RingTable } from './ring-table';

/** The slots of a domain's members, also those that have yet to notice that they were moved there. */
function membersOf({ roster }: Bus, domain: number): number[] {
  return roster.others().filter((slot) => {
    const home = Atomics.load(roster.at(slot), HOME);
    return (home === 0 ? roster.domainAt(slot) : home - 1) === domain;
  });
}

/** Removes the domain's rings, those partnered with it, and its waits. Wakes nobody, like Xen. */
function evict(tables: readonly RingTable[], domain: number): void {
  for (const table of tables) {
    table.locked(() => {
      for (const entry of table.entries()) {
        const isLost = table.domain === domain || entry.partner === domain;
        if (isLost) table.remove(entry);
        else table.open(entry)?.ring.stopWaiting(domain);
      }
    });
  }
}

/** Makes a domain live under this name. One that was destroyed does not get its members back. */
function establish(bus: Bus, domain: number, labels: Labels): void {
  const known = bus.findTable(domain);
  // The name comes first, so that the domain is never listed without it.
  for (const label of LABELS) {
    const text = labels[label];
    if (text !== undefined) bus.storage.writeText(`${label}-${domain}`, text, true);
    else if (!known || known.destroyed) bus.storage.remove(`${label}-${domain}`);
  }
  const table = known ?? bus.table(domain);
  table.markRenamed();
  if (!table.destroyed) return;
  for (const slot of membersOf(bus, domain)) Atomics.store(bus.roster.at(slot), HOME, -1);
  table.startAnew();
}

/** Points a domain's former ids at its new one, or at none. */
function forward(bus: Bus, from: number, to: number | undefined): void {
  for (const table of bus.allTables()) if (table.restoredAs === from) table.restoredAs = to;
}

/** Each of these returns whether it has woken anyone. */
export function createDomain(bus: Bus, domain: number, labels: Labels): boolean {
  establish(bus, domain, labels);
  return bus.announce();
}

export function destroyDomain(bus: Bus, domain: number): boolean {
  bus.table(domain).markDestroyed();
  evict(bus.liveTables().concat(bus.table(domain)), domain);
  for (const label of LABELS) bus.storage.remove(`${label}-${domain}`);
  forward(bus, domain, undefined);
  return bus.announce();
}

export function restoreDomain(bus: Bus, from: number, to: number): boolean {
  const refusal = (code: 'ESRCH' | 'EEXIST', detail: string): ArgoError =>
    new ArgoError(code, 'restoreDomain', undefined, detail);
  if (bus.findTable(from)?.destroyed) throw refusal('ESRCH', `domain ${from} has been destroyed`);
  if (to !== from && bus.findTable(to)?.destroyed === false) {
    throw refusal('EEXIST', `there is a domain ${to} already`);
  }

  const old = bus.table(from);
  const members = membersOf(bus, from);
  // The members must find no ring of theirs at the new id, and never be in a destroyed domain.
  if (to === from) {
    evict(bus.liveTables(), from);
    old.startAnew();
  } else {
    establish(bus, to, readLabels(bus, from));
    forward(bus, from, to);
    old.restoredAs = to;
  }
  for (const slot of members) {
    Atomics.store(bus.roster.at(slot), HOME, to + 1);
    Atomics.add(bus.roster.at(slot), RESTORES, 1);
  }
  const hasWatchers = to === from ? bus.announce() : destroyDomain(bus, from);
  for (const slot of members) bus.storage.wake(slot);
  return hasWatchers || members.length > 0;
}
