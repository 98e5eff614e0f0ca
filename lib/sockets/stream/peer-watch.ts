import type { Address } from '../../abi/address';
import { XEN_ARGO_RING_EXISTS } from '../../abi/constants';
import { MAX_NOTIFY_ENTRIES } from '../../abi/limits';
import { JUST_LOOKING, NotifyList } from '../../abi/notify-list';
import type { Domain } from '../../domain/domain';

export const TICK_MS = 500;

export interface Watched {
  readonly route: Address;
  /** Returns whether its peer's ring should be looked for. */
  tick(): boolean;
  onRingGone(): void;
}

/** Xen tells nobody when a ring or a domain goes, so quiet connections ask. */
export class PeerWatch {
  private readonly watched = new Set<Watched>();
  private readonly list = new NotifyList(MAX_NOTIFY_ENTRIES);
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly domain: Domain) {}

  add(connection: Watched): void {
    this.watched.add(connection);
    this.timer ??= setInterval(() => {
      this.tick();
    }, TICK_MS).unref();
  }

  delete(connection: Watched): void {
    this.watched.delete(connection);
  }

  private tick(): void {
    if (this.watched.size === 0 || this.domain.closed) {
      clearInterval(this.timer);
      this.timer = undefined;
      return;
    }
    const quiet = [...this.watched].filter((connection) => connection.tick());
    const gone = [];
    while (quiet.length > 0 && !(this.domain.closed as boolean)) {
      const part = quiet.splice(0, MAX_NOTIFY_ENTRIES);
      const list = this.list.clear();
      for (const { route } of part) list.add(route.domain, route.port, JUST_LOOKING);
      this.domain.backend.notify(list);
      gone.push(...part.filter((_, i) => !(list.flags(i) & XEN_ARGO_RING_EXISTS)));
    }
    for (const connection of gone) connection.onRingGone();
  }
}
