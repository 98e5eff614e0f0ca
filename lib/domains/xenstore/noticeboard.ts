// dom0's side of lib/domains/xenstore/shown.ts.
import { randomBytes } from 'node:crypto';

import { hasCode } from '../../abi/errors';
import type { DomainEntry, Noticeboard } from '../contract';
import { openXenbus, Xenstore, type XenstoreFile } from './client';
import { nodeOf } from './entries';
import { LIFE, readFromDom0, SHOWN } from './shown';
import * as xs from './wire';

/** A transaction fails with EAGAIN if another has changed what it touched. */
const ATTEMPTS = 5;
const ignore = (): void => undefined;

/** Whether a domain is still as it was listed. Writing under one that has gone would leave nodes for ever. */
async function isStillThere(store: Xenstore, { domain, name }: DomainEntry): Promise<boolean> {
  const path = nodeOf(domain, name === null ? 'domid' : 'name');
  const value = await store.unless(['ENOENT'], xs.XS_READ, path);
  return value !== undefined && (name === null || value.toString() === name);
}

async function lifeOf(store: Xenstore, domain: number): Promise<string> {
  const path = nodeOf(domain, LIFE);
  const known = await readFromDom0(store, path);
  if (known && /^\w+$/.test(known)) return known;
  const life = randomBytes(8).toString('hex');
  await store.request(xs.XS_WRITE, path, life);
  await store.request(xs.XS_SET_PERMS, path, 'r0');
  return life;
}

export class XenstoreNoticeboard implements Noticeboard {
  constructor(private readonly open: () => XenstoreFile = openXenbus) {}

  post(guest: DomainEntry, shown: readonly DomainEntry[] | undefined): Promise<void> {
    const folder = nodeOf(guest.domain, SHOWN);
    return this.transact(async (store) => {
      const hasList = await store.unless(['ENOENT'], xs.XS_READ, folder);
      if (!(hasList ?? shown) || !(await isStillThere(store, guest))) return;
      if (hasList) await store.request(xs.XS_RM, folder);
      await store.request(xs.XS_MKDIR, folder);
      // dom0 owns it and only the guest can read it. The nodes in it inherit that.
      await store.request(xs.XS_SET_PERMS, folder, 'n0', `r${guest.domain}`);
      for (const entry of shown ?? []) {
        if (!(await isStillThere(store, entry))) continue;
        const { domain, uuid = '', name } = entry;
        const words = [await lifeOf(store, domain), uuid, ...(name === null ? [] : [name])];
        await store.request(xs.XS_WRITE, `${folder}/${domain}`, words.join(' '));
      }
    });
  }

  withdraw(guest: DomainEntry): Promise<void> {
    return this.transact((store) =>
      store.unless(['ENOENT'], xs.XS_RM, nodeOf(guest.domain, SHOWN)),
    );
  }

  /** Each has a connection of its own, whose closing abandons a transaction that failed halfway. */
  private async transact(work: (store: Xenstore) => Promise<unknown>): Promise<void> {
    for (let attempt = 1; ; attempt++) {
      const store = new Xenstore(this.open(), ignore, ignore);
      try {
        const [id] = xs.wordsOf(await store.request(xs.XS_TRANSACTION_START, ''));
        store.transaction = Number(id);
        await work(store);
        await store.request(xs.XS_TRANSACTION_END, 'T');
        return;
      } catch (error) {
        if (attempt === ATTEMPTS || !hasCode(error, 'EAGAIN')) throw error;
      } finally {
        store.close();
      }
    }
  }
}
