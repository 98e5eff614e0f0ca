// xen-argo/testing
import { promises as fs } from 'node:fs';
import { join } from 'node:path';

import { type Argo, open } from './api/argo';
import type { Bus } from './backends/rings/hypervisor/bus/bus';
import { software } from './backends/rings/hypervisor/select';
import { scheduler } from './loop/scheduler';
import { explainingNodeRefusal } from './support/failures';
import * as validate from './support/validate';

export interface BusOptions {
  /** Whether a ring may have `'any'` as its partner, as with `mac-permissive=1`. Default true. */
  wildcard?: boolean | undefined;
  /** Whether domains other than 0 may read names. On Xen they may not. Default true. */
  guestNames?: boolean | undefined;
  /** Whether guests may talk only to domain 0 and to themselves, as under Xen's SILO. Default false. */
  silo?: boolean | undefined;
}

export interface DomainOptions {
  /** What `lookup()` and `domains()` know it by. */
  name?: string | undefined;
  /** It names the domain too, wherever a name does. */
  uuid?: string | undefined;
}

/**
 * A software host. Every valid domain id exists on it until it is destroyed, and is listed once it
 * has been created or opened.
 */
export interface TestBus {
  /** Give it to a child process as `XEN_ARGO_BUS`. */
  readonly path: string;
  /** A handle in that domain. Default 0. */
  open(domain?: number): Promise<Argo>;
  /** As when a VM boots. A destroyed domain's id can be used again. A live one is only renamed. */
  createDomain(domain: number, options?: DomainOptions): Promise<void>;
  /** As when a VM is saved, and restored as `to`, which may be the same id and is so by default. */
  restoreDomain(from: number, to?: number): Promise<void>;
  /** As when a VM dies: its rings, and those partnered with it, go without a word. */
  destroyDomain(domain: number): Promise<void>;
  /** Closes the handles that open() gave out, and removes the bus. */
  close(): Promise<void>;
  /** As close(), for `await using`. */
  [Symbol.asyncDispose](): Promise<void>;
}

const LONGEST_NAME = 1024;
/** From a doorbell to what its handle does about it. */
const TURNS_TO_HEAR = 4;

function labelIn(options: DomainOptions, label: keyof DomainOptions): string | undefined {
  const text: unknown = validate.object('options', options)[label];
  if (text === undefined) return undefined;
  if (typeof text !== 'string') throw validate.typeError(label, 'a string', text);
  if (text.length > 0 && text.length <= LONGEST_NAME) return text;
  throw validate.rangeError(label, `from 1 to ${LONGEST_NAME} characters long`, text);
}

/** Lets the handles of this thread act on a change before the test goes on. */
async function letHandlesHear(anyWoken: boolean): Promise<void> {
  for (let turn = 0; anyWoken && turn < TURNS_TO_HEAR; turn++) await scheduler.nextTurn();
}

function startBus(options: BusOptions): TestBus {
  const { Bus, busParent, LENIENT, NO_DOMAIN, memoryFolders, toolstack } = software();
  const rule = (name: keyof BusOptions): boolean =>
    validate.flag(name, validate.object('options', options)[name] ?? LENIENT[name]);
  const rules = { wildcard: rule('wildcard'), guestNames: rule('guestNames'), silo: rule('silo') };
  const path = join(busParent(), `xen-argo-test-${crypto.randomUUID()}`);
  const host = new Bus(path, NO_DOMAIN, false, rules);
  const handles = new Set<Argo>();
  const running = (syscall: string): Bus => {
    host.assertUsable(syscall);
    return host;
  };

  const bus: TestBus = {
    path,
    async open(domain = 0) {
      const isNew = !running('open').findTable(validate.domainId('domain', domain));
      const argo = await open({ backend: 'software', bus: path, domain });
      for (const handle of handles) if (handle.closed) handles.delete(handle);
      handles.add(argo);
      await letHandlesHear(isNew && !host.isClosed && host.announce());
      return argo;
    },
    async createDomain(domain, options = {}) {
      const id = validate.domainId('domain', domain);
      const labels = { name: labelIn(options, 'name'), uuid: labelIn(options, 'uuid') };
      await letHandlesHear(toolstack.createDomain(running('createDomain'), id, labels));
    },
    async restoreDomain(from, to = from) {
      const ids = [validate.domainId('from', from), validate.domainId('to', to)] as const;
      await letHandlesHear(toolstack.restoreDomain(running('restoreDomain'), ...ids));
    },
    async destroyDomain(domain) {
      const id = validate.domainId('domain', domain);
      await letHandlesHear(toolstack.destroyDomain(running('destroyDomain'), id));
    },
    async close() {
      if (!host.isClosed) host.close();
      await Promise.all([...handles].map((argo) => argo.close()));
      memoryFolders.delete(path);
      await fs.rm(path, { recursive: true, force: true, maxRetries: 3 });
    },
    [Symbol.asyncDispose]: () => bus.close(),
  };
  return bus;
}

export function createBus(options: BusOptions = {}): Promise<TestBus> {
  return new Promise((resolve) => {
    resolve(explainingNodeRefusal(() => startBus(options)));
  });
}
