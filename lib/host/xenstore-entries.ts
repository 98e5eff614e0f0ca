// What xenstore says of the domains, and how much of that can be believed.
import { ArgoError, hasCode } from '../abi/errors';
import type { DomainEntry } from './contract';
import { parseDomainId, type Xenstore } from './xenstore';
import {
  protocolError,
  wordsOf,
  XS_DIRECTORY,
  XS_DIRECTORY_PART,
  XS_GET_PERMS,
  XS_IS_DOMAIN_INTRODUCED,
  XS_READ,
} from './xenstore-wire';

const DOMAINS = '/local/domain';
/** Every id fits in 50 parts. The rest are for starting again when the list changes meanwhile. */
const MOST_PARTS = 500;

export const nodeOf = (domain: number, node: string): string => `${DOMAINS}/${domain}/${node}`;

/** Undefined if xenstore refuses with one of these errors. */
export async function unless(
  codes: string[],
  answer: Promise<Buffer>,
): Promise<Buffer | undefined> {
  try {
    return await answer;
  } catch (error) {
    if (hasCode(error, ...codes)) return undefined;
    throw error;
  }
}

/** Each part starts with the list's generation, and the last ends with an empty name. */
async function listInParts(store: Xenstore): Promise<string[]> {
  let names: string[] = [];
  let first: string | undefined;
  for (let part = 0; part < MOST_PARTS; part++) {
    const offset = names.reduce((sum, name) => sum + Buffer.byteLength(name) + 1, 0);
    const asked = store.request(XS_DIRECTORY_PART, DOMAINS, `${offset}`);
    const reply = await unless(['EINVAL', 'ENOSYS'], asked);
    if (!reply) {
      const detail = 'this xenstore cannot list so many domains. Use ids, or the C xenstored';
      throw new ArgoError('E2BIG', 'xenstore', undefined, detail);
    }
    const [generation, ...more] = wordsOf(reply);
    if (offset === 0) first = generation;
    names = generation === first ? names.concat(more) : [];
    if (names.at(-1) === '') return names;
  }
  throw protocolError('a list of domains that does not end');
}

/** The ids that have nodes, in order. */
export async function listIds(store: Xenstore): Promise<number[]> {
  const whole = await unless(['E2BIG'], store.request(XS_DIRECTORY, DOMAINS));
  const ids = (whole ? wordsOf(whole) : await listInParts(store)).map(parseDomainId);
  return [...new Set(ids.filter((id) => id !== undefined))].sort((a, b) => a - b);
}

/** The first permission names the owner, who may do anything, and says what all those not listed may do. */
function guestMayWrite([first = '', ...others]: string[], domain: number): boolean {
  const own = others.find((each) => each.slice(1) === `${domain}`) ?? '';
  const isOwner = domain !== 0 && first.slice(1) === `${domain}`;
  return isOwner || !/^[nr]/.test(first) || (domain !== 0 && /^[wb]/.test(own));
}

/** What the toolstack wrote when it made a domain. */
interface Birth {
  readonly incarnation: string;
  /** xenopsd's. */
  readonly uniqueId: string | undefined;
  /** libxl's `start_time`, and the folder that has it. */
  readonly started: string | undefined;
  readonly vm: string | undefined;
}

/** Reads the entries of domains, and remembers enough to tell when an id has passed to another. */
export class EntryReader {
  /** The nodes that their guests could write when they were last read. */
  readonly forgeable = new Set<string>();
  private births = new Map<number, Birth>();
  private incarnations = 0;

  /** Leaves out a domain that is still being built, or is dead and has left its nodes behind. */
  async read(store: Xenstore, ids: readonly number[]): Promise<DomainEntry[]> {
    this.forgeable.clear();
    const births = new Map<number, Birth>();
    const entries = await Promise.all(ids.map((id) => this.readEntry(store, id, births)));
    this.births = births;
    return entries.filter((entry) => entry !== undefined);
  }

  private async readEntry(
    store: Xenstore,
    domain: number,
    births: Map<number, Birth>,
  ): Promise<DomainEntry | undefined> {
    // A domain that may read these nodes need not be privileged, and then cannot ask.
    const asked = store.request(XS_IS_DOMAIN_INTRODUCED, `${domain}`);
    const introduced = (await unless(['EACCES'], asked))?.toString();
    if (domain !== 0 && introduced?.startsWith('F')) return undefined;

    // The toolstack writes all of these before it introduces the domain.
    const [name, folder, unique] = await Promise.all([
      this.readNode(store, domain, 'name', ['ENOENT']),
      this.readNode(store, domain, 'vm'),
      this.readNode(store, domain, 'unique-domain-id'),
    ]);
    const uuid = /^\/vm\/([\w-]{1,64})$/.exec(folder.trusted ?? '')?.[1];
    const vm = uuid && `/vm/${uuid}`;
    const birth = { uniqueId: unique.trusted, vm, started: await startTime(store, vm) };
    const known = this.births.get(domain);
    const isSame = known && !(await isAnother(store, known, birth));
    const incarnation = isSame ? known.incarnation : `${++this.incarnations}`;
    births.set(
      domain,
      isSame && (known.uniqueId ?? known.started) ? known : { ...birth, incarnation },
    );
    return { domain, name: name.trusted ?? null, claimedName: name.claimed, uuid, incarnation };
  }

  private async readNode(
    store: Xenstore,
    domain: number,
    node: string,
    absent = ['ENOENT', 'EACCES'],
  ): Promise<{ trusted?: string; claimed?: string }> {
    const path = nodeOf(domain, node);
    const value = (await unless(absent, store.request(XS_READ, path)))?.toString();
    if (value === undefined) return {};
    const permissions = await unless(absent, store.request(XS_GET_PERMS, path));
    if (!permissions) return {};
    if (!guestMayWrite(wordsOf(permissions), domain)) return { trusted: value };
    this.forgeable.add(path);
    return { claimed: value };
  }
}

async function startTime(store: Xenstore, vm: string | undefined): Promise<string | undefined> {
  if (!vm) return undefined;
  const asked = store.request(XS_READ, `${vm}/start_time`);
  return (await unless(['ENOENT', 'EACCES'], asked))?.toString();
}

/** A changed `vm` node proves nothing, since xenopsd rewrites that of a live guest. */
async function isAnother(
  store: Xenstore,
  known: Birth,
  now: Omit<Birth, 'incarnation'>,
): Promise<boolean> {
  if (known.uniqueId && now.uniqueId) return known.uniqueId !== now.uniqueId;
  if (!known.started || !now.started) return false;
  return known.started !== (known.vm === now.vm ? now.started : await startTime(store, known.vm));
}
