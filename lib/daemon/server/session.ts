import { XEN_ARGO_DOMID_ANY as ANY } from '../../abi/constants';
import { ArgoError } from '../../abi/errors';
import type { DomainRecord } from '../../domains/contract';
import { onceATurn } from '../../loop/once-a-turn';
import * as validate from '../../support/validate';
import * as frames from '../wire/frames';
import { type Frame, violation } from '../wire/frames';
import type { Polled, Watched } from '../wire/poller';
import { Wire } from '../wire/wire';
import { type BindingHome, type Bound, BoundListener, BoundPort } from './bindings';
import type { Client, Connection } from './client';
import { ClientWriter } from './client-writer';
import { assertDatagramType, DatagramForwarder, unpack } from './datagram-forwarder';
import { FramedStream } from './framed-stream';
import { InspectedClient } from './inspected-client';
import type { Holder, Refund } from './quotas';

/** Other clients get a turn after so much work. A frame counts as its bytes, and some more. */
const [WORK_IN_TURN, WORK_FOR_DATA, WORK_FOR_REQUEST] = [512 << 10, 1 << 10, 8 << 10];
const LARGEST_REQUEST = 1024;
const STREAM_FRAMES = new Set([
  frames.DATA,
  frames.END,
  frames.ASK,
  frames.RECEIPT,
  frames.ACCEPT,
  frames.CLOSE,
  frames.RESET,
  frames.READING,
  frames.KEEP_ALIVE,
]);

function largest(type: number): number {
  if (type === frames.DATA || type === frames.ITEM) return frames.LARGEST_DATA;
  return type === frames.SEND ? frames.LARGEST_BATCH : LARGEST_REQUEST;
}

function fieldsOf(frame: Frame): Record<string, unknown> {
  return validate.object('request', frames.decode(frame)) as Record<string, unknown>;
}

/** A connection that began with HELLO: one handle of the library's. Nothing that it sends is trusted. */
export class ClientSession implements Polled, Connection, BindingHome, Holder {
  /** What it holds is for no one domain. */
  readonly domain = -1;
  readonly writer: ClientWriter;
  readonly streams = new Map<number, FramedStream>();
  readonly bindings = new Map<number, Bound>();

  private readonly wire: Wire;
  private readonly forwarder: DatagramForwarder;
  private readonly inspected: InspectedClient;
  private readonly refund: Refund;
  private lastStreamId = 0;
  /** A request waits for a domain's name, and so does all that follows it. */
  private isHeld = false;
  private isRefreshing = false;
  /** Of the table of domains, as the client has it. */
  private toldVersion = -1;
  private readonly stopFollowing: () => void;
  private readonly workSoon = onceATurn(this.work.bind(this));
  private hasBoundPort = false;
  /** While it ends, it acts on no request. Its farewell comes when all its ports are drained. */
  private state: 'open' | 'ending' | 'said goodbye' | 'closed' = 'open';

  /** The newline that ends its first line must still be unread. Throws if its user has too many. */
  constructor(
    readonly client: Client,
    socket: Watched,
    events: number,
  ) {
    const { account, poller, backend, gate, caller } = client;
    this.refund = account.take({ handles: 1 }, 'open');
    this.wire = new Wire(poller, socket, largest);
    this.writer = new ClientWriter(this.wire, this.charge, this.tellDomains);
    this.forwarder = new DatagramForwarder(client, this.writer);
    this.inspected = new InspectedClient(client, this.writer);
    this.wire.note(events);
    this.wire.readLine();
    this.wire.queueLine('OK');
    const { domain, name, capabilities, place } = backend;
    const lines = gate.policy.current.allowsAnything(caller)
      ? 'an "allow" line'
      : 'no "allow" line';
    const standing = `has ${lines} for user ${caller.user ?? caller.uid}`;
    const rings = { spare: backend.spare?.(), shortage: backend.trunks?.shortage() };
    const welcome: frames.Welcome = {
      domain,
      backend: name,
      capabilities,
      place,
      standing,
      ...rings,
    };
    this.writer.sendJson(frames.WELCOME, 0, 0, welcome);
    const supplier = { supply: this.tellDomains };
    this.stopFollowing = backend.domains.onChange(() => {
      if (this.writer.isBusy) this.writer.waiting.add(supplier);
      else this.tellDomains();
    });
    this.workSoon();
  }

  /** Even, since the client's are odd. */
  nextStreamId(): number {
    do this.lastStreamId = (this.lastStreamId % 2 ** 31) + 2;
    while (this.streams.has(this.lastStreamId));
    return this.lastStreamId;
  }

  onEvents(events: number): void {
    this.wire.note(events);
    this.writer.resume();
    this.work();
  }

  onRestored(): void {
    this.writer.send(frames.RESTORED, 0, this.client.backend.domain);
  }

  evict(error: Error): void {
    this.writer.sendError(frames.GOODBYE, 0, error);
    this.wire.flush();
    this.close();
  }

  end(): void {
    const farewell = new ArgoError('ECONNRESET', 'daemon', undefined, 'the daemon has stopped');
    if (!this.hasBoundPort) this.evict(farewell);
    if (this.state !== 'open') return;
    this.state = 'ending';
    this.forwarder.close();
    const sayGoodbye = (): void => {
      if (this.state !== 'ending' || this.bindings.size > 0) return;
      this.state = 'said goodbye';
      this.writer.sendError(frames.GOODBYE, 0, farewell);
    };
    for (const stream of this.streams.values()) stream.depart('abort');
    for (const bound of this.bindings.values()) bound.end(sayGoodbye);
    sayGoodbye();
  }

  /** Its ports are free at once. Its streams are reset, but for those that it has closed itself. */
  close(): void {
    if (this.state === 'closed') return;
    this.state = 'closed';
    this.wire.close();
    this.charge();
    this.stopFollowing();
    this.forwarder.close();
    this.inspected.close();
    for (const stream of this.streams.values()) stream.depart('abort');
    for (const bound of this.bindings.values()) bound.close();
    this.refund();
    this.client.onClosed();
  }

  private readonly charge = (): void => {
    this.client.account.hold(this, this.wire.held);
    if (this.state === 'said goodbye' && this.wire.unsent === 0) this.close();
  };

  private readonly tellDomains = (): void => {
    const { domains } = this.client.backend;
    if (this.toldVersion === domains.version) return;
    this.toldVersion = domains.version;
    const table: frames.Table = {
      rows: domains.all(),
      isPartial: domains.directory.isPartial === true,
      failure: domains.failure && frames.describeFailure(domains.failure),
    };
    this.writer.sendJson(frames.TABLE, 0, 0, table);
  };

  private work(): void {
    const { wire, writer, streams } = this;
    // The data of frames that follow one another becomes one write.
    let written: FramedStream | undefined;
    try {
      for (let done = 0; !this.isHeld && this.state === 'open' && !writer.isOverfull;) {
        if (done >= WORK_IN_TURN) {
          this.workSoon();
          break;
        }
        const frame = wire.read();
        if (!frame) break;
        const isData = frame.type === frames.DATA;
        const stream = streams.get(frame.id);
        done += frame.payload.length + (isData ? WORK_FOR_DATA : WORK_FOR_REQUEST);
        if (!isData || stream !== written) written?.flush();
        written = isData ? stream : undefined;
        // A stream that is not known has closed while this frame was on its way.
        if (isData || STREAM_FRAMES.has(frame.type)) stream?.onFrame(frame);
        else this.onRequest(frame);
      }
      written?.flush();
    } catch (error) {
      const { why } = frames.describeFailure(error as Error);
      this.evict(violation(`the client broke the daemon's protocol: ${why}`));
    }
    if (wire.isEnded) this.close();
    else this.charge();
  }

  private onRequest(frame: Frame): void {
    const { type, id, value: request } = frame;
    const bound = this.bindings.get(id);
    if (type === frames.CONNECT) this.connect(frame);
    else if (type === frames.LISTEN || type === frames.BIND) this.bind(frame);
    else if (type === frames.SEND) this.send(frame);
    else if (type === frames.REFRESH) this.refresh(request);
    else if (type === frames.TAKE) bound?.take?.();
    else if (type === frames.DRAIN) this.drain(bound, request);
    else if (type >= frames.OFFER && type <= frames.DONE) this.inspected.onFrame(frame);
    else if (type === frames.RELEASE) this.reply(request, () => bound?.close());
    else throw violation(`there is no frame of type ${type}`);
  }

  /** Does the action, and answers with its error, or else with what the domain has left for rings. */
  private reply(request: number, action: () => void): void {
    try {
      action();
      if (request)
        this.writer.sendJson(frames.REPLY, request, 0, this.client.backend.spare?.() ?? null);
    } catch (error) {
      if (request) this.writer.sendError(frames.REPLY, request, error as Error);
    }
  }

  private withSubject(
    domain: number,
    incarnation: number,
    use: (subject: DomainRecord) => void,
  ): void {
    const { gate } = this.client;
    const asked = gate.subjectOf(domain, incarnation);
    const known = gate.ifKnown(asked);
    if (known) {
      use(known);
      return;
    }
    this.isHeld = true;
    gate.whenKnown(asked, (subject) => {
      this.isHeld = false;
      if (this.state === 'open') use(subject);
      this.workSoon();
    });
  }

  private assertFree(id: number): void {
    if (id % 2 === 1 && !this.streams.has(id) && !this.bindings.has(id)) return;
    throw violation(`id ${id} is even, or in use`);
  }

  private connect(frame: Frame): void {
    const { id } = frame;
    const { domain, port, incarnation = 0, localPort = 0, ringSize, willRetry } = fieldsOf(frame);
    const dial = {
      to: { domain: validate.domainId('domain', domain), port: validate.uint32('port', port) },
      localPort: validate.uint32('localPort', localPort),
      ringSize: ringSize === undefined ? undefined : validate.ringSize('ringSize', ringSize),
      willRetry: validate.flag('willRetry', willRetry),
    };
    this.assertFree(id);
    this.withSubject(dial.to.domain, validate.uint32('incarnation', incarnation), (subject) => {
      const stream = new FramedStream(this, id);
      // The client's table was late, so it may want to look the name up again.
      if (incarnation && !this.client.backend.domains.isLive(subject))
        stream.onClose(new ArgoError('ESRCH', 'lookup', dial.to, 'it died while this waited'));
      else stream.dial(dial, subject);
    });
  }

  private bind(frame: Frame): void {
    const { id, value: request } = frame;
    const { port, partner, size, fullSize, stallTimeout, type, mark } = fieldsOf(frame);
    const binding = {
      port: validate.integer('port', port, 1, 0xffffffff),
      partner: partner === ANY ? ANY : validate.domainId('partner', partner),
      size: validate.ringSize('size', size),
      fullSize: validate.ringSize(
        'fullSize',
        frame.type === frames.BIND ? (fullSize ?? size) : size,
      ),
    };
    this.assertFree(id);
    const messageType = frame.type === frames.BIND ? validate.uint32('type', type) : undefined;
    this.hasBoundPort ||= messageType !== undefined;
    const bound =
      messageType === undefined
        ? new BoundListener(this, id, binding, frames.duration('stallTimeout', stallTimeout))
        : new BoundPort(this, id, binding, messageType);
    this.withSubject(binding.partner, 0, (subject) => {
      this.reply(request, () => {
        if (messageType !== undefined) assertDatagramType(messageType, 'bind');
        // The client had this from an earlier daemon, for the domain that had the id then.
        if (mark && subject.mark && mark !== subject.mark) {
          throw new ArgoError('ESRCH', 'bind', { domain: binding.partner, port: binding.port });
        }
        bound.open(subject);
      });
    });
  }

  private drain(bound: Bound | undefined, request: number): void {
    const answer = (error?: Error): void => {
      if (error) this.writer.sendError(frames.REPLY, request, error);
      else this.writer.send(frames.REPLY, request);
    };
    if (!bound) {
      answer();
      return;
    }
    if (bound.isDrainAsked) throw violation('it asked to drain a port twice');
    bound.isDrainAsked = true;
    bound.end(answer);
  }

  private send(frame: Frame): void {
    // A payload that is not the frame's own stays as it is, since nothing is read while this waits.
    const batch = unpack(frame.payload);
    this.withSubject(batch.route.domain, frame.id, (subject) => {
      try {
        this.forwarder.send(batch, subject, frame.value);
      } catch (error) {
        this.writer.sendError(frames.REPLY, frame.value, error as Error);
      }
    });
  }

  /** The table goes ahead of the answer, and has any failure in it. */
  private refresh(request: number): void {
    if (this.isRefreshing) throw violation('it asked for the domains again before it had them');
    this.isRefreshing = true;
    const answer = (): void => {
      this.isRefreshing = false;
      this.reply(request, () => undefined);
    };
    this.client.backend.domains.list().then(answer, answer);
  }
}
