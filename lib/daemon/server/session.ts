import { ArgoError, hasCode } from '../../abi/errors';
import type { DomainRecord } from '../../domains/contract';
import { scheduler } from '../../loop/scheduler';
import { HUNG_UP } from '../../native/unix-streams';
import * as frames from '../wire/frames';
import { type Frame, violation } from '../wire/frames';
import { Wire } from '../wire/wire';
import type { Client, Role } from './client';
import { ClientWriter } from './client-writer';
import type { Connection } from './connection';
import { assertDatagramType, DatagramForwarder } from './datagram-forwarder';
import { FramedStream } from './framed-stream';
import { InspectedClient } from './inspected-client';
import type { Bound, Owner } from './ports';
import type { Holder, Refund } from './quotas';
import { Relay } from './relay';
import { readBatch, readDial, readPortRequest } from './requests';

/** So much may wait for a client before it is refused callers, and its own requests wait. */
const OVERFULL = 1 << 20;
/** What begins something, and so is of no use to a client that has died. */
const BEGINNINGS = [frames.CONNECT, frames.LISTEN, frames.BIND, frames.SEND, frames.REFRESH];

function largest(type: number): number {
  if (type === frames.DATA || type === frames.ITEM) return frames.LARGEST_DATA;
  return type === frames.SEND ? frames.LARGEST_BATCH : frames.LARGEST_REQUEST;
}

/** A connection that began with HELLO: one handle of the library's. Nothing that it sends is trusted. */
export class ClientSession implements Role, Holder {
  /** What it holds is for no one domain. */
  readonly domain = -1;

  private readonly client: Client;
  private readonly wire: Wire;
  private readonly writer: ClientWriter;
  private readonly streams = new Map<number, FramedStream>();
  private readonly bounds = new Map<number, Bound>();
  /** The request that each port's DRAIN waits to have answered. */
  private readonly drains = new Map<number, number>();
  private readonly forwarder: DatagramForwarder;
  private readonly inspected: InspectedClient;
  private readonly cleanups: Refund[];
  private lastStreamId = 0;
  /** A request waits for a domain's name, and so does all that follows it. */
  private isHeld = false;
  private isRefreshing = false;
  private hasBoundSocket = false;
  /** While it ends, it acts on no request. Its farewell comes when all its ports are drained. */
  private state: 'open' | 'ending' | 'said goodbye' | 'closed' = 'open';

  /** Throws if its user has too many. */
  constructor(private readonly connection: Connection) {
    const { client, socket } = connection;
    const { account, poller, backend, gate, caller } = (this.client = client);
    const refund = account.take({ handles: 1 }, 'open');
    const wire = (this.wire = new Wire(poller, socket, largest));
    const writer = (this.writer = new ClientWriter(wire, backend.domains, this.charge));
    this.forwarder = new DatagramForwarder(client, writer);
    this.inspected = new InspectedClient(client, writer);
    wire.readLine();
    wire.queueLine('OK');
    const { domain, name, capabilities, place } = backend;
    const has = gate.policy.current.allowsAnything(caller) ? 'an' : 'no';
    const standing = `has ${has} "allow" line for user ${caller.user ?? caller.uid}`;
    const about = { domain, backend: name, capabilities, place, standing };
    const rings = { spare: backend.spare?.(), shortage: backend.trunks?.shortage() };
    writer.sendJson(frames.WELCOME, 0, 0, { ...about, ...rings } satisfies frames.Welcome);
    this.cleanups = [
      refund,
      backend.domains.onChange(writer.supply.bind(writer)),
      backend.onRestored(() => {
        writer.send(frames.RESTORED, 0, backend.domain);
      }),
    ];
    scheduler.soon(this.work);
  }

  onEvents(events: number): void {
    this.wire.note(events);
    this.wire.resume();
    this.work();
  }

  evict(error: Error): void {
    this.writer.sendError(frames.GOODBYE, 0, error);
    this.wire.flush();
    this.connection.close();
  }

  end(): void {
    this.state = 'ending';
    this.forwarder.close();
    for (const { relay } of this.streams.values()) relay.finish();
    this.sayGoodbyeIfDone();
  }

  /** Its streams are reset, but for those that it has closed itself, and calls that another may take. */
  close(): void {
    this.state = 'closed';
    this.wire.close();
    this.charge();
    this.forwarder.close();
    this.inspected.close();
    for (const bound of this.bounds.values()) bound.leave();
    for (const { relay } of this.streams.values()) relay.finish();
    for (const cleanup of this.cleanups) cleanup();
  }

  private sayGoodbyeIfDone(): void {
    if (this.state !== 'ending' || (this.hasBoundSocket && this.bounds.size > 0)) return;
    const farewell = new ArgoError('ECONNRESET', 'daemon', undefined, 'the daemon has stopped');
    this.state = 'said goodbye';
    // Only datagrams are worth waiting for a client that does not read.
    if (this.hasBoundSocket) this.writer.sendError(frames.GOODBYE, 0, farewell);
    else this.evict(farewell);
  }

  private readonly charge = (): void => {
    this.client.account.hold(this, this.wire.held);
    if (this.state === 'said goodbye' && this.wire.unsent === 0) this.connection.close();
  };

  private readonly work = (): void => {
    const { wire, streams } = this;
    const { turns } = this.client.account;
    const isDead = !!(this.connection.socket.events & HUNG_UP);
    // The data of frames that follow one another becomes one write.
    let written: Relay | undefined;
    try {
      while (!this.isHeld && this.state === 'open' && wire.unsent <= OVERFULL) {
        if (turns.isOver) turns.run(this.work);
        const frame = !turns.isOver && wire.read();
        if (!frame) break;
        const { type, payload } = frame;
        const stream = streams.get(frame.id);
        const isVoid = isDead && (BEGINNINGS.includes(type) || !!stream?.relay.isConnecting);
        turns.count(isVoid || type === frames.DATA ? 'data' : 'request', payload.length);
        if (type !== frames.DATA || stream?.relay !== written) written?.flush();
        written = type === frames.DATA ? stream?.relay : undefined;
        // A stream that is not known has closed while this frame was on its way.
        if (frames.FROM_STREAM.includes(type) && !isVoid) stream?.onFrame(frame);
        else if (!isVoid) this.onRequest(frame);
      }
      written?.flush();
    } catch (error) {
      const { why } = frames.describeFailure(error as Error);
      turns.countRefusal();
      this.evict(violation(`the client broke the daemon's protocol: ${why}`));
    }
    if (wire.isEnded) this.connection.close();
    else this.charge();
  };

  private onRequest(frame: Frame): void {
    const { type, id, value, payload } = frame;
    const bound = this.bounds.get(id);
    if (type === frames.CONNECT) this.connect(frame);
    else if (type === frames.LISTEN || type === frames.BIND) this.bind(frame);
    else if (type === frames.SEND) this.send(frame);
    else if (type === frames.REFRESH) this.refresh(value);
    else if (type === frames.TAKE) bound?.ask();
    else if (type === frames.TAKEN) bound?.unconfirmed.splice(0, value);
    else if (type >= frames.OFFER && type <= frames.DONE) this.inspected.onFrame(frame);
    else if (type === frames.DRAIN && bound) {
      if (this.drains.has(id)) throw violation('it asked to drain a port twice');
      this.drains.set(id, value);
      bound.drain(payload.length > 0);
    } else if (type === frames.RELEASE || type === frames.DRAIN) {
      bound?.leave(payload.length > 0);
      this.reply(value);
    } else throw violation(`there is no frame of type ${type}`);
  }

  /** Without an error, it tells what the domain has left for rings. */
  private reply(request: number | undefined, error?: Error): void {
    const { account, backend } = this.client;
    if (error) account.turns.countRefusal();
    if (request && error) this.writer.sendError(frames.REPLY, request, error);
    else if (request) this.writer.sendJson(frames.REPLY, request, 0, backend.spare?.() ?? null);
  }

  /** What `use` throws is the answer to the request. */
  private withSubject(
    asked: DomainRecord,
    request: number,
    use: (subject: DomainRecord) => void,
  ): void {
    let hasWaited = false;
    this.isHeld = true;
    this.client.gate.whenKnown(asked, (subject) => {
      this.isHeld = false;
      try {
        if (this.state === 'open') use(subject);
      } catch (error) {
        this.reply(request, error as Error);
      }
      if (hasWaited) scheduler.soon(this.work);
    });
    hasWaited = true;
  }

  private assertFree(id: number): void {
    if (id % 2 === 1 && !this.streams.has(id) && !this.bounds.has(id)) return;
    throw violation(`id ${id} is even, or in use`);
  }

  private connect(frame: Frame): void {
    const { client, writer, streams } = this;
    const { incarnation, ...dial } = readDial(frame);
    this.assertFree(frame.id);
    this.withSubject(client.gate.subjectOf(dial.to.domain, incarnation), 0, (subject) => {
      const { relay } = new FramedStream(new Relay(client), writer, streams, frame.id);
      // The client's table was late, so it may want to look the name up again.
      if (incarnation && !client.backend.domains.isLive(subject))
        relay.onClose(new ArgoError('ESRCH', 'lookup', dial.to, 'it died while this waited'));
      else relay.dial(dial, subject);
      if (!relay.channel) client.account.turns.countRefusal();
    });
  }

  private bind(frame: Frame): void {
    const { client, writer } = this;
    const { id, value } = frame;
    const { mark, request } = readPortRequest(frame);
    const isSocket = 'type' in request;
    this.assertFree(id);
    this.hasBoundSocket ||= isSocket;
    const owner: Owner = {
      output: { writer, id },
      offer: this.offer.bind(this, id),
      onClosed: this.forgetPort.bind(this, id),
    };
    this.withSubject(client.gate.subjectOf(request.partner), value, (subject) => {
      if (isSocket) assertDatagramType(request.type, 'bind');
      // The client had this from an earlier daemon, for the domain that had the id then.
      if (mark && subject.mark && mark !== subject.mark)
        throw new ArgoError('ESRCH', 'bind', { domain: request.partner, port: request.port });
      this.bounds.set(id, client.ports.bind(client, request, subject, owner));
      this.reply(value);
    });
  }

  private offer(listener: number, call: Relay): void {
    // Even, since the client's are odd.
    do this.lastStreamId = (this.lastStreamId % 2 ** 31) + 2;
    while (this.streams.has(this.lastStreamId));
    if (this.wire.unsent > OVERFULL) call.finish();
    else new FramedStream(call, this.writer, this.streams, this.lastStreamId).onOpen(listener);
  }

  private forgetPort(id: number, error?: Error): void {
    this.bounds.delete(id);
    if (error) this.writer.sendError(frames.FAILED, id, error);
    // A partner's death loses no message.
    if (this.drains.has(id))
      this.reply(this.drains.get(id), hasCode(error, 'ESRCH') ? undefined : error);
    this.drains.delete(id);
    this.sayGoodbyeIfDone();
  }

  private send(frame: Frame): void {
    // A payload that is not the frame's own stays as it is, since nothing is read while this waits.
    const { route, messages } = readBatch(frame);
    const asked = this.client.gate.subjectOf(route.domain, frame.id);
    this.withSubject(asked, frame.value, (subject) => {
      this.forwarder.send(route, messages, subject, frame.value);
    });
  }

  /** The table goes ahead of the answer, and has any failure in it. */
  private refresh(request: number): void {
    if (this.isRefreshing) throw violation('it asked for the domains again before it had them');
    this.isRefreshing = true;
    const answer = (): void => {
      this.isRefreshing = false;
      this.reply(request);
    };
    this.client.backend.domains.list().then(answer, answer);
  }
}
