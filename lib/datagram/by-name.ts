import { ArgoError } from '../abi/errors';
import type { Directory, DomainEntry } from '../host/contract';
import { allNamed, lookup } from '../host/names';
import type { PeerNames } from '../partners/peer-names';
import { abortError, onAbort } from '../support/abort';
import { Load } from './load';

/** Sends a message to a domain by its id. It may throw. */
type Send = (domain: number) => Promise<void>;

interface Waiting {
  readonly length: number;
  readonly send: Send;
  readonly resolve: (sent: Promise<void>) => void;
  readonly reject: (error: unknown) => void;
  readonly stopAbortWatch: () => void;
}

/** A socket's datagrams to names. They wait here, in order, only while a name is being looked up. */
export class NamedSends {
  readonly load = new Load();
  private readonly waiting = new Map<string, Set<Waiting>>();
  /** The last name that was found, and the reading that it was found in. */
  private last: { name: string; domain: number; reading: readonly DomainEntry[] } | undefined;

  constructor(
    private readonly directory: Directory,
    private readonly names: PeerNames,
    private readonly limit: number,
  ) {}

  send(name: string, length: number, signal: AbortSignal | undefined, send: Send): Promise<void> {
    const domain = this.waiting.has(name) ? undefined : this.known(name);
    if (domain !== undefined) return send(domain);
    if (this.load.refuses(this.limit, length)) {
      const detail = `${this.load.count} messages wait for a name to be looked up. Await them, or raise sendQueueLimit`;
      throw new ArgoError('ENOBUFS', 'send', undefined, detail);
    }
    const queue = this.waiting.get(name) ?? this.lookUp(name);
    return new Promise((resolve, reject) => {
      const stopAbortWatch = onAbort(signal, () => {
        this.remove(queue, message).reject(abortError(signal!));
      });
      const message: Waiting = { length, send, resolve, reject, stopAbortWatch };
      queue.add(message);
      this.load.change(1, length);
    });
  }

  cancelAll(): void {
    for (const queue of this.waiting.values()) {
      for (const message of queue)
        this.remove(queue, message).reject(new ArgoError('ECANCELED', 'send'));
    }
  }

  private known(name: string): number | undefined {
    const { last } = this;
    const reading = this.names.current;
    if (last && last.reading === reading && last.name === name) return last.domain;
    const found = reading && allNamed(reading, name);
    if (found?.length !== 1) return undefined;
    return (this.last = { name, domain: found[0]!.domain, reading: reading! }).domain;
  }

  private lookUp(name: string): Set<Waiting> {
    const queue = new Set<Waiting>();
    this.waiting.set(name, queue);
    const finish = (result: unknown): void => {
      this.waiting.delete(name);
      for (const message of queue) {
        this.remove(queue, message);
        try {
          if (typeof result !== 'number') throw result;
          message.resolve(message.send(result));
        } catch (error) {
          message.reject(error);
        }
      }
    };
    lookup(this.directory, name).then(finish, finish);
    return queue;
  }

  private remove(queue: Set<Waiting>, message: Waiting): Waiting {
    queue.delete(message);
    message.stopAbortWatch();
    this.load.change(-1, message.length);
    return message;
  }
}
