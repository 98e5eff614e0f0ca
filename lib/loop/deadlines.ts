export interface Deadline {
  due: number;
  /** Of two that are due together, the lower goes first. */
  order: number;
  /** Its place in the heap, or -1. */
  index: number;
}

const precedes = (a: Deadline, b: Deadline): boolean => (a.due - b.due || a.order - b.order) < 0;

/** A binary heap with the earliest first, from which any entry can be removed. */
export class Deadlines<T extends Deadline> {
  private readonly heap: T[] = [];

  get first(): T | undefined {
    return this.heap[0];
  }

  add(entry: T): void {
    this.place(entry, this.heap.length);
  }

  remove(entry: T): void {
    const { index } = entry;
    if (index < 0) return;
    entry.index = -1;
    const last = this.heap.pop()!;
    if (last !== entry) this.place(last, index);
  }

  /** Puts an entry in the free place at `index`, or as far up or down from it as it belongs. */
  private place(entry: T, index: number): void {
    const { heap } = this;
    for (;;) {
      let other = index > 0 ? heap[(index - 1) >> 1] : undefined;
      if (!other || !precedes(entry, other)) {
        const [left, right] = [heap[2 * index + 1], heap[2 * index + 2]];
        other = right && precedes(right, left!) ? right : left;
        if (!other || !precedes(other, entry)) break;
      }
      heap[index] = other;
      [other.index, index] = [index, other.index];
    }
    heap[(entry.index = index)] = entry;
  }
}
