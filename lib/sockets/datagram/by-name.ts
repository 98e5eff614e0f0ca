import { ArgoError } from '../../abi/errors';
import type { DomainRecord } from '../../domains/contract';
import { knownAs, lookup } from '../../domains/names';
import type { DomainTable } from '../../domains/table';
import { abortError, onAbort } from '../../support/abort';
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
  /** The last name that was found, and in which version of the table. */
  private last: { name: string; record: DomainRecord | undefined; version: number } | undefined;

  constructor(
    private readonly domains: DomainTable,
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
    const { domains, last } = this;
    const isKept = last?.name === name && domains.isCurrent() && domains.isLive(last.record);
    if (!isKept || last.version !== domains.version)
      this.last = { name, record: knownAs(domains, name), version: domains.version };
    return this.last?.record?.domain;
  }

  private lookUp(name: string): Set<Waiting> {
    const queue = new Set<Waiting>();
    this.waiting.set(name, queue);
    const finish = (result: DomainRecord | Error): void => {
      this.waiting.delete(name);
      for (const message of queue) {
        this.remove(queue, message);
        try {
          if (!('incarnation' in result)) throw result;
          this.domains.assertLive(result, 'send');
          message.resolve(message.send(result.domain));
        } catch (error) {
          message.reject(error);
        }
      }
    };
    lookup(this.domains, name).then(finish, finish);
    return queue;
  }

  private remove(queue: Set<Waiting>, message: Waiting): Waiting {
    queue.delete(message);
    message.stopAbortWatch();
    this.load.change(-1, message.length);
    return message;
  }
}
