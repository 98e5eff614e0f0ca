// Carries the bytes between one client of the proxy and its target. A transfer that is cut short is
// logged, and ends in a reset wherever the socket has one.
import type { ArgoStream } from '../..';
import { unixSocket } from '../../bundle';
import { isArgo, onDeparture, type Side } from '../departures';
import { complain, complainSparingly, messageOf } from '../messages';
import { handleOf, pendingReset } from '../stdio/descriptors';
import { onEnd, Pump } from '../stdio/pump';
import { proxyLine } from './haproxy';
import { reach, type Target } from './reach';

/** How long one side has to take the data that came before the other side broke off. */
const LAST_DATA_MS = 5000;
/** Most clients that end their input get their answer sooner, and never need to be watched. */
const WATCH_AFTER_MS = 1000;

type Report = (culprit: Side, problem: string) => void;

let open = 0;

async function closing(side: Side): Promise<void> {
  if (!side.closed) await new Promise((resolve) => side.once('close', resolve));
}

/** Its addresses would not tell: they are gone after a reset. */
function isOpenTcp(side: Side): boolean {
  return !isArgo(side) && !side.destroyed && 'reset' in handleOf(side)!;
}

process.on('exit', () => {
  if (open > 0) complain(`stopping, which cuts ${open} open connection${open > 1 ? 's' : ''}`);
});

/** However a TCP socket closes before it has sent its end, even by our being killed, it is a reset. */
function resetUnlessFinished(sink: Side): void {
  const setReset = (on: boolean): void => {
    if (isOpenTcp(sink)) unixSocket.resetOnClose(handleOf(sink)!.fd, on);
  };
  setReset(true);
  sink.once('finish', setReset.bind(undefined, false));
}

/** An Argo sink's own receipt is passed on. Of any other, we know only that its socket has the data. */
async function passReceipt(source: ArgoStream, sink: Side, pump: Pump): Promise<void> {
  await new Promise<void>((resolve) => {
    void closing(sink.once('finish', resolve)).then(resolve);
    if (isArgo(sink)) sink.receipts.whenReceived(onEnd.bind(undefined, source, resolve));
  });
  source.receipts.send((await pump.flush()) && (isArgo(sink) ? sink.isDelivered : !sink.errored));
}

/** Passes on one direction: data, a clean end as a clean end, and anything else as a break. */
async function forward(source: Side, sink: Side, report: Report): Promise<void> {
  const state = { isWhole: false };
  const pump = new Pump(source, sink, () => {
    report(sink, 'left before it had taken all that was sent to it');
  });
  onEnd(source.resume(), () => {
    // Node reports a TCP reset that it finds together with data as an end.
    const reset = isOpenTcp(source) ? pendingReset(source) : undefined;
    state.isWhole = !reset;
    if (reset) source.destroy(reset);
    else sink.end();
  });
  void closing(sink).then(pump.release);
  resetUnlessFinished(sink);
  if (isArgo(source)) {
    onDeparture(source, pump.release);
    void passReceipt(source, sink, pump);
  }

  await closing(source);
  if (state.isWhole) {
    sink.destroySoon();
    return;
  }
  const { errored, bytesRead } = source;
  if (errored) report(source, `broke off after sending ${bytesRead} bytes: ${messageOf(errored)}`);
  if (!sink.writable) return;
  const timer = setTimeout(() => sink.destroy(), LAST_DATA_MS);
  sink.once('close', clearTimeout.bind(undefined, timer)).write('', () => sink.destroy());
}

/** A client that has ended its input and then leaves must not wait for a silent target for ever. */
function closeOnDeparture(client: Side): void {
  onEnd(client, () => {
    const timer = setTimeout(onDeparture, WATCH_AFTER_MS, client, () => client.destroy());
    client.once('close', clearTimeout.bind(undefined, timer));
  });
}

/**
 * Resolves when both sides have closed. Rejects, having closed the client, if there is no target.
 * @param greet - Runs when the target has accepted. What the target sends is held until it resolves.
 */
export async function relay(
  client: Side,
  to: Target,
  greet?: (target: Side) => Promise<void>,
): Promise<void> {
  // The addresses are gone after a reset.
  const address = isArgo(client) ? `domain ${client.remoteDomain}` : client.remoteAddress;
  const preamble = to.proxyProtocol && proxyLine(client);
  const target = await reach(client, to).catch((error: unknown) => {
    if (client.destroyed) return;
    client.destroy();
    throw error;
  });
  if (!target) return;
  let hasReported = false;
  const report: Report = (culprit, problem) => {
    const [who, where] = culprit === client ? ['a client', address] : ['the target', to.name];
    if (!hasReported) complainSparingly(`${who}${where ? ` (${where})` : ''} ${problem}`);
    hasReported = true;
  };
  open++;
  if (isArgo(client) && isArgo(target)) for (const side of [client, target]) side.receipts.ask();
  if (preamble) target.write(preamble);
  if (!isArgo(client)) closeOnDeparture(client);
  const greeted = Promise.resolve(greet?.(target));
  const backward = greeted.then(() => forward(target, client, report));
  await Promise.all([forward(client, target, report), backward]).finally(() => open--);
}
