// xen-argo/testing
import { promises as fs } from 'node:fs';
import { join } from 'node:path';

import { ArgoError } from './abi/errors';
import { Bus, busParent, NO_DOMAIN } from './backends/software/bus';
import { removeMemoryFolder } from './backends/software/memory-storage';
import * as validate from './support/validate';
import { type Argo, open } from './sockets/argo';

export interface BusOptions {
  /** Whether a ring may have `'any'` as its partner, as with `mac-permissive=1`. Default true. */
  wildcard?: boolean | undefined;
}

/** A software host. Every valid domain id exists on it until it is destroyed. */
export interface TestBus {
  /** Give it to a child process as `XEN_ARGO_BUS`. */
  readonly path: string;
  /** A handle in that domain. Default 0. */
  open(domain?: number): Promise<Argo>;
  /** As when a VM dies: its rings, and those partnered with it, go without a word. */
  destroyDomain(domain: number): Promise<void>;
  /** Closes the handles that open() gave out, and removes the bus. */
  close(): Promise<void>;
}

function attempt<T>(action: () => T | Promise<T>): Promise<T> {
  return new Promise((resolve) => {
    resolve(action());
  });
}

function startBus(options: BusOptions): TestBus {
  const wildcard = validate.flag('wildcard', validate.object('options', options).wildcard ?? true);
  const path = join(busParent(), `xen-argo-test-${crypto.randomUUID()}`);
  let host: Bus | undefined = new Bus(path, NO_DOMAIN, wildcard);
  const handles = new Set<Argo>();
  const running = (syscall: string): Bus => {
    if (host) return host;
    throw new ArgoError('EBADF', syscall, undefined, 'the bus is closed');
  };

  return {
    path,
    async open(domain = 0) {
      running('open');
      const argo = await open({ backend: 'software', bus: path, domain });
      for (const handle of handles) if (handle.closed) handles.delete(handle);
      handles.add(argo);
      return argo;
    },
    destroyDomain: (domain) =>
      attempt(() => {
        running('destroyDomain').destroyDomain(validate.domainId('domain', domain));
      }),
    async close() {
      host?.close();
      host = undefined;
      await Promise.all([...handles].map((argo) => argo.close()));
      removeMemoryFolder(path);
      await fs.rm(path, { recursive: true, force: true, maxRetries: 3 });
    },
  };
}

export function createBus(options: BusOptions = {}): Promise<TestBus> {
  return attempt(() => startBus(options));
}
