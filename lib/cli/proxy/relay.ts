// Carries the bytes between one client of the proxy and its target. A transfer that is cut short is
// logged, and ends in a reset wherever the socket has one.
import type { ArgoStream } from '../..';
import { unixSocket } from '../../bundle';
import { isArgo, onDeparture, type Side } from '../departures';
import { complain, complainSparingly, messageOf } from '../messages';
import { handleOf, pendingReset } from '../stdio/descriptors';
import { Pump } from '../stdio/pump';
import { type End, type Reach, reach, track } from './reach';

/** How long one side has to take the data that came before the other side broke off. */
const LAST_DATA_MS = 5000;
/** Most clients that end their input get their answer sooner, and never need to be watched. */
const WATCH_AFTER_MS = 1000;

export interface Call extends Reach {
  /** The target's address, for the log. */
  name: string;
  /** What the target gets ahead of the client's data. */
  preamble?: string | undefined;
  /** Runs when the target has accepted. What the target sends is held until it resolves. */
  greet?: (target: Side) => Promise<void>;
}

type Report = (culprit: End, problem: string) => void;

const open = new Set<[client: End, target: End]>();

/** Its addresses would not tell: they are gone after a reset. */
function isOpenTcp(side: Side): boolean {
  return !isArgo(side) && !side.destroyed && 'reset' in handleOf(side)!;
}

/** A Unix socket has no reset, and a TCP socket that has sent its end needs none. */
function breakOff(side: Side): void {
  const hasEnded = side.writableEnded && side.writableLength === 0;
  if (isOpenTcp(side) && !hasEnded) side.resetAndDestroy();
  else side.destroy();
}

/** The kernel would close our TCP sockets with a clean end. */
process.on('exit', () => {
  if (open.size === 0) return;
  complain(`stopping, which cuts ${open.size} open connection${open.size > 1 ? 's' : ''}`);
  for (const { side } of [...open].flat()) if (!isArgo(side)) breakOff(side);
});

/** If we are killed, the kernel would close the socket with a clean end. */
function resetUnlessFinished(sink: Side): void {
  const setReset = (on: boolean): void => {
    if (isOpenTcp(sink)) unixSocket.resetOnClose(handleOf(sink)!.fd, on);
  };
  setReset(true);
  sink.once('finish', setReset.bind(undefined, false));
}

/** An Argo sink's own receipt is passed on. Of any other, we know only that its socket has the data. */
async function passReceipt(source: ArgoStream, to: End, pump: Pump): Promise<void> {
  const sink = to.side;
  const hasEnded = new Promise<void>((resolve) => {
    if (source.readableEnded) resolve();
    else source.once('end', resolve);
  });
  await new Promise<unknown>((resolve) => {
    sink.once('finish', resolve as () => void);
    void to.closed.then(resolve);
    if (isArgo(sink)) sink.receipts.whenReceived(() => void hasEnded.then(resolve));
  });
  source.sendReceipt((await pump.flush()) && (isArgo(sink) ? sink.isDelivered : !to.error));
}

/** Passes on one direction: data, a clean end as a clean end, and anything else as a break. */
async function forward(from: End, to: End, report: Report): Promise<void> {
  const [source, sink] = [from.side, to.side];
  const state = { isWhole: false };
  const pump = new Pump(source, sink, () => {
    report(to, 'left before it had taken all that was sent to it');
  });
  const onEnd = (): void => {
    // Node reports a TCP reset that it finds together with data as an end.
    const reset = isOpenTcp(source) ? pendingReset(source) : undefined;
    state.isWhole = !reset;
    if (reset) source.destroy(reset);
    else sink.end();
  };
  if (source.readableEnded) onEnd();
  else source.once('end', onEnd).resume();
  void to.closed.then(pump.release);
  if (isArgo(source)) {
    resetUnlessFinished(sink);
    onDeparture(source, pump.release);
    void passReceipt(source, to, pump);
  }

  await from.closed;
  if (state.isWhole) {
    sink.destroySoon();
    return;
  }
  if (from.error) {
    report(from, `broke off after sending ${source.bytesRead} bytes: ${messageOf(from.error)}`);
  }
  if (!sink.writable) return;
  const timer = setTimeout(breakOff, LAST_DATA_MS, sink);
  sink.write('', () => {
    clearTimeout(timer);
    breakOff(sink);
  });
}

/** A client that has ended its input and then leaves must not wait for a silent target for ever. */
function closeOnDeparture({ side, closed }: End): void {
  const watchSoon = (): void => {
    const timer = setTimeout(onDeparture, WATCH_AFTER_MS, side, () => side.destroy());
    void closed.then(clearTimeout.bind(undefined, timer));
  };
  if (side.readableEnded) watchSoon();
  else side.once('end', watchSoon);
}

function describeClient(side: Side): string {
  if (isArgo(side)) return `a client (domain ${side.remoteDomain})`;
  return side.remoteAddress === undefined ? 'a client' : `a client (${side.remoteAddress})`;
}

/** Resolves when both sides have closed. Rejects, having closed the client, if there is no target. */
export async function relay(side: Side, call: Call): Promise<void> {
  const [client, clientName] = [track(side), describeClient(side)];
  const target = await reach(side, call).catch((error: unknown) => {
    side.destroy();
    throw error;
  });
  if (!target) {
    side.destroy();
    return;
  }
  let hasReported = false;
  const report: Report = (culprit, problem) => {
    const who = culprit === client ? clientName : `the target (${call.name})`;
    if (!hasReported) complainSparingly(`${who} ${problem}`);
    hasReported = true;
  };
  const pair: [End, End] = [client, target];
  open.add(pair);
  if (isArgo(side) && isArgo(target.side))
    for (const each of [side, target.side]) each.askForReceipt();
  if (call.preamble) target.side.write(call.preamble);
  if (!isArgo(side)) closeOnDeparture(client);
  const greeted = call.greet?.(target.side);
  const onward = forward(client, target, report);
  try {
    await greeted;
    await Promise.all([onward, forward(target, client, report)]);
  } finally {
    open.delete(pair);
  }
}
