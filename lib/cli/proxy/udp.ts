// What both directions of the proxy's UDP share.
import { complainSparingly, messageOf } from '../messages';
import { socketTable } from '../stdio/descriptors';

/** A sender that has been silent for so long, both ways, is forgotten. */
const IDLE_MS = 60_000;
/** The fewest whole pages that take the largest UDP datagram. */
export const RING_SIZE = 69_568;

export const reportLoss = (what: string) => (why: unknown) => {
  complainSparingly(`lost ${what}: ${messageOf(why)}`);
};

/** A socket for each sender, by which the target's answers are told apart. */
export class FlowTable<Key, Flow> {
  /** The sender that has been silent for longest comes first. */
  private readonly entries = new Map<Key, { flow: Flow; idle: NodeJS.Timeout }>();

  constructor(private readonly closeFlow: (flow: Flow) => void) {}

  get size(): number {
    return this.entries.size;
  }

  add(key: Key, flow: Flow): Flow {
    const idle = setTimeout(this.close.bind(this, key, flow), IDLE_MS);
    this.entries.set(key, { flow, idle });
    return flow;
  }

  /** Its flow, if it has one, which then counts as the newest. */
  use(key: Key): Flow | undefined {
    const entry = this.entries.get(key);
    if (!entry) return undefined;
    this.entries.delete(key);
    this.entries.set(key, entry);
    entry.idle.refresh();
    return entry.flow;
  }

  close(key: Key, flow: Flow): void {
    const entry = this.entries.get(key);
    if (entry?.flow !== flow) return;
    this.entries.delete(key);
    clearTimeout(entry.idle);
    this.closeFlow(flow);
  }

  /** Closes the oldest flow that passes the test. False if there is none. */
  closeOldest(test: (flow: Flow) => boolean = () => true): boolean {
    for (const [key, { flow }] of this.entries) {
      if (!test(flow)) continue;
      this.close(key, flow);
      return true;
    }
    return false;
  }
}

/** The UDP sockets of one IP version in this network namespace. */
export function udpSockets(family: 4 | 6): { port: number; inode: number }[] {
  const table = socketTable(family === 4 ? 'udp' : 'udp6');
  const rows = [...table.matchAll(/^ *\d+: \w+:(\w{4})(?: +\S+){7} +(\d+)/gm)];
  return rows.map(([, port, inode]) => ({ port: parseInt(port!, 16), inode: Number(inode) }));
}
