import { xen_argo_ring_data, xen_argo_ring_data_ent } from './structs';

const HEAD = xen_argo_ring_data.size / 4;
const STRIDE = xen_argo_ring_data_ent.size / 4;
const [PORT, DOMAIN, FLAGS, SPACE, MAX_SIZE] = [0, 1, 2, 3, 4];

/**
 * Asks about a ring without touching the wake-up that another sender in this domain may be
 * waiting for. Any size that fits, 0 included, would cancel it or raise its threshold.
 */
export const JUST_LOOKING = 0xffffffff;

/** The flags of an entry until notify has got to it. Xen sets only the low six. */
const UNANSWERED = 0x8000;

/** A xen_argo_ring_data with its entries, reusable and read in place. */
export class NotifyList {
  readonly bytes: Uint8Array;
  private readonly words: Uint32Array;

  constructor(readonly capacity: number) {
    const buffer = new ArrayBuffer((HEAD + capacity * STRIDE) * 4);
    this.bytes = new Uint8Array(buffer);
    this.words = new Uint32Array(buffer);
  }

  get length(): number {
    return this.words[0]!;
  }

  clear(): this {
    this.words[0] = 0;
    return this;
  }

  add(domain: number, port: number, space: number): this {
    const at = HEAD + this.words[0]!++ * STRIDE;
    this.words[at + PORT] = port;
    this.words[at + DOMAIN] = domain;
    this.words[at + SPACE] = space;
    this.answer(this.length - 1, UNANSWERED, 0);
    return this;
  }

  answer(index: number, flags: number, maxMessageSize: number): void {
    this.words[HEAD + index * STRIDE + FLAGS] = flags;
    this.words[HEAD + index * STRIDE + MAX_SIZE] = maxMessageSize;
  }

  isAnswered(index: number): boolean {
    return this.flags(index) !== UNANSWERED;
  }

  port(index: number): number {
    return this.field(index, PORT);
  }

  domain(index: number): number {
    return this.field(index, DOMAIN);
  }

  space(index: number): number {
    return this.field(index, SPACE);
  }

  flags(index: number): number {
    return this.field(index, FLAGS);
  }

  maxMessageSize(index: number): number {
    return this.field(index, MAX_SIZE);
  }

  private field(index: number, field: number): number {
    return this.words[HEAD + index * STRIDE + field]!;
  }
}
