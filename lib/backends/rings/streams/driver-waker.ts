import { XEN_ARGO_RING_EMPTY } from '../../../abi/constants';
import { scheduler } from '../../../loop/scheduler';
import type { RingContext } from '../context';
import type { Route } from '../hypervisor/contract';
import { DATA, makeFrame } from '../protocol/frames';

const QUIET_MS = 1000;

/**
 * When a segment arrives, the driver can stop emptying its ring until its domain's next interrupt.
 * So if our last segment stays in that ring, this sends an empty one, which raises an interrupt. It
 * does so even after the connection has closed, since the peer has yet to see the end.
 */
export class DriverWaker {
  private id = 0;
  private isWaiting = false;
  private hasSentAgain = false;

  constructor(
    private readonly context: RingContext,
    private readonly link: { readonly route: Route; readonly isOutlived: boolean },
  ) {}

  /** A segment of this connection is in the driver's ring. */
  noteSent(id: number): void {
    this.id = id;
    if (this.isWaiting) this.hasSentAgain = true;
    else this.wait();
  }

  private wait(): void {
    this.isWaiting = true;
    this.hasSentAgain = false;
    scheduler.after(QUIET_MS, () => {
      this.isWaiting = false;
      if (this.hasSentAgain) this.wait();
      else this.wake();
    });
  }

  private wake(): void {
    const { context, link } = this;
    try {
      if (context.closed || link.isOutlived) return;
      const { exists, flags } = context.probe(link.route);
      if (exists && !(flags & XEN_ARGO_RING_EMPTY))
        context.hypervisor.sendv(link.route, makeFrame(DATA, this.id).parts, false);
    } catch {
      // A connection that is still open meets the same fault with its next frame, and reports it.
    }
  }
}
