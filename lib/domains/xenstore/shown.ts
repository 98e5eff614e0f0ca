// The names that dom0's daemon shows to this guest. docs/internals/formats.md has the nodes.
import type { DomainEntry } from '../contract';
import { idsIn, type Xenstore } from './client';
import { ABSENT, nodeOf } from './entries';
import { wordsOf, XS_DIRECTORY, XS_GET_PERMS, XS_READ } from './wire';

/** A folder in the guest's own part of xenstore, with a node for each domain that it is shown. */
export const SHOWN = 'argo-names-v1';
/**
 * A random word in the part of a domain that is shown. The toolstack removes it with the domain, so
 * a name cannot pass to the next domain with that id, even after the daemon was killed.
 */
export const LIFE = 'argo-life-v1';

/** No guest can give a node to dom0, so one that dom0 owns and alone can write is dom0's word. */
async function isDom0s(store: Xenstore, path: string): Promise<boolean> {
  const permissions = await store.unless(ABSENT, XS_GET_PERMS, path);
  const [owner, ...others] = permissions ? wordsOf(permissions) : [];
  return (owner === 'n0' || owner === 'r0') && others.every((each) => /^[nr]/.test(each));
}

export async function readFromDom0(store: Xenstore, path: string): Promise<string | undefined> {
  const value = await store.unless(ABSENT, XS_READ, path);
  return value && (await isDom0s(store, path)) ? value.toString() : undefined;
}

async function readEntry(store: Xenstore, domain: number): Promise<DomainEntry | undefined> {
  const text = await readFromDom0(store, `${SHOWN}/${domain}`);
  const [, life, uuid, name] = /^(\S+) (\S*)(?: (.*))?$/s.exec(text ?? '') ?? [];
  if (!life || life !== (await readFromDom0(store, nodeOf(domain, LIFE)))) return undefined;
  return { domain, name: name ?? null, uuid: uuid === '' ? undefined : uuid, mark: life };
}

/** Undefined if dom0 has left nothing. */
export async function readShown(store: Xenstore): Promise<DomainEntry[] | undefined> {
  const listing = await store.unless(ABSENT, XS_DIRECTORY, SHOWN);
  if (!listing) return undefined;
  const entries = await Promise.all(idsIn(wordsOf(listing)).map((id) => readEntry(store, id)));
  // Last, so that a list that was withdrawn meanwhile is not taken for a shorter one.
  return (await isDom0s(store, SHOWN)) ? entries.filter((entry) => entry !== undefined) : undefined;
}
