// What xenstore says of the domains, and how much of that can be believed.
import { ArgoError } from '../../abi/errors';
import type { DomainEntry } from '../contract';
import { idsIn, type Xenstore } from './client';
import * as xs from './wire';

const DOMAINS = '/local/domain';
/** From Xen 4.22, a permission for this id holds for all domains. */
const EVERY_DOMAIN = '32757';
/** Every id fits in 50 parts. The rest are for starting again when the list changes meanwhile. */
const MOST_PARTS = 500;
/** The errors for a node that is not there, as far as this domain can tell. */
export const ABSENT = ['ENOENT', 'EACCES'];

export const nodeOf = (domain: number, node: string): string => `${DOMAINS}/${domain}/${node}`;

/** Each part starts with the list's generation, and the last ends with an empty name. */
async function listInParts(store: Xenstore): Promise<string[]> {
  let names: string[] = [];
  let first: string | undefined;
  for (let part = 0; part < MOST_PARTS; part++) {
    const offset = names.reduce((sum, name) => sum + Buffer.byteLength(name) + 1, 0);
    const reply = await store.unless(
      ['EINVAL', 'ENOSYS'],
      xs.XS_DIRECTORY_PART,
      DOMAINS,
      `${offset}`,
    );
    if (!reply) {
      const detail = 'this xenstore cannot list so many domains. Use ids, or the C xenstored';
      throw new ArgoError('E2BIG', 'xenstore', undefined, detail);
    }
    const [generation, ...more] = xs.wordsOf(reply);
    if (offset === 0) first = generation;
    names = generation === first ? names.concat(more) : [];
    if (names.at(-1) === '') return names;
  }
  throw xs.protocolError('a list of domains that does not end');
}

/** The ids that have nodes, in order. */
export async function listIds(store: Xenstore): Promise<number[]> {
  const whole = await store.unless(['E2BIG'], xs.XS_DIRECTORY, DOMAINS);
  return idsIn(whole ? xs.wordsOf(whole) : await listInParts(store));
}

/** The first permission names the owner, who may do anything, and says what all those not listed may do. */
function guestMayWrite([first = '', ...others]: string[], domain: number): boolean {
  const ids = domain === 0 ? [EVERY_DOMAIN] : [EVERY_DOMAIN, `${domain}`];
  const writers = [first, ...others.filter((each) => /^[wb]/.test(each))];
  return !/^[nr]/.test(first) || writers.some((each) => ids.includes(each.slice(1)));
}

/** What the toolstack wrote when it made a domain. */
interface Birth {
  /** xenopsd's. */
  readonly uniqueId: string | undefined;
  /** libxl's `start_time`, and the folder that has it. */
  readonly started: string | undefined;
  readonly vm: string | undefined;
}

type Known = { entry: DomainEntry; birth: Birth };

const markOf = ({ uniqueId, started }: Birth): string | undefined => uniqueId ?? started;

/** Reads the entries of domains, and keeps each until it is told that its nodes have changed. */
export class EntryReader {
  /** The nodes that their guests could write when they were last read. */
  readonly forgeable = new Set<string>();
  /** The domains whose entries can be used again. */
  readonly unchanged = new Set<number>();
  private known = new Map<number, Known>();

  /** Leaves out a domain that is still being built, or is dead and has left its nodes behind. */
  async read(store: Xenstore, ids: readonly number[]): Promise<DomainEntry[]> {
    this.forgeable.clear();
    const found = await Promise.all(ids.map((id) => this.readEntry(store, id)));
    const live = found.filter((each) => each !== undefined);
    this.known = new Map(live.map((each) => [each.entry.domain, each]));
    return live.map(({ entry }) => entry);
  }

  private async readEntry(store: Xenstore, domain: number): Promise<Known | undefined> {
    // A domain that may read these nodes need not be privileged, and then cannot ask.
    const introduced = await store.unless(['EACCES'], xs.XS_IS_DOMAIN_INTRODUCED, `${domain}`);
    if (domain !== 0 && introduced?.toString().startsWith('F')) return undefined;
    const known = this.known.get(domain);
    if (known && this.unchanged.has(domain)) return known;
    this.unchanged.add(domain);

    // The toolstack writes all of these before it introduces the domain.
    const [name, folder, unique] = await Promise.all([
      this.readNode(store, domain, 'name', ['ENOENT']),
      this.readNode(store, domain, 'vm'),
      this.readNode(store, domain, 'unique-domain-id'),
    ]);
    const uuid = /^\/vm\/([\w-]{1,64})$/.exec(folder.trusted ?? '')?.[1];
    const vm = uuid && `/vm/${uuid}`;
    const seen = { uniqueId: unique.trusted, vm, started: await startTime(store, vm) };
    const isSame = known && markOf(known.birth) && !(await isAnother(store, known.birth, seen));
    const birth = isSame ? known.birth : seen;
    const { trusted = null, claimed: claimedName } = name;
    return { entry: { domain, name: trusted, claimedName, uuid, mark: markOf(birth) }, birth };
  }

  private async readNode(
    store: Xenstore,
    domain: number,
    node: string,
    absent = ABSENT,
  ): Promise<{ trusted?: string; claimed?: string }> {
    const path = nodeOf(domain, node);
    const value = (await store.unless(absent, xs.XS_READ, path))?.toString();
    const permissions = value !== undefined && (await store.unless(absent, xs.XS_GET_PERMS, path));
    if (!permissions) return {};
    if (!guestMayWrite(xs.wordsOf(permissions), domain)) return { trusted: value };
    this.forgeable.add(path);
    this.unchanged.delete(domain);
    return { claimed: value };
  }
}

async function startTime(store: Xenstore, vm: string | undefined): Promise<string | undefined> {
  return vm && (await store.unless(ABSENT, xs.XS_READ, `${vm}/start_time`))?.toString();
}

/** A changed `vm` node proves nothing, since xenopsd rewrites that of a live guest. */
async function isAnother(store: Xenstore, known: Birth, now: Birth): Promise<boolean> {
  if (known.uniqueId && now.uniqueId) return known.uniqueId !== now.uniqueId;
  if (!known.started || !now.started) return false;
  return known.started !== (known.vm === now.vm ? now.started : await startTime(store, known.vm));
}
