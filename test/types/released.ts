// A program that compiles against the types of the release 6033c9f. It must go on compiling as it is.
import { EventEmitter, once } from 'node:events';
import type { Server, Socket } from 'node:net';
import { pipeline } from 'node:stream/promises';

import {
  type Address,
  type Argo,
  ArgoError,
  type ArgoServer,
  type ArgoStream,
  type DatagramSocket,
  type DomainInfo,
  type Message,
  type Receiver,
  type Ring,
  type ServerEvents,
} from 'xen-argo';

const log = (error: Error): string => error.message;
const logErrno = (error: NodeJS.ErrnoException): unknown => error.code;

export async function streams(server: ArgoServer, stream: ArgoStream): Promise<[Server, Socket]> {
  server.on('error', log).on('error', logErrno).on('partnerError', log).off('error', log);
  server.on('error', (error) => (error instanceof ArgoError ? error.code : error.message));
  server.on('error', (error) => (error as NodeJS.ErrnoException).code === 'EACCES');
  server.on('connection', (socket: Socket) => socket.end()).emit('custom', 1);
  const onDrop = (...[peer]: ServerEvents['drop']): number => peer.remoteDomain;
  server.on('drop', onDrop);

  stream.on('error', log).on('error', logErrno).remoteDomain.toFixed();
  stream.on('error', (error) => (error instanceof ArgoError ? error.code : error.message));
  stream.on('error', (error) => (error as NodeJS.ErrnoException).code === 'ECONNRESET');
  stream.on('data', (data) => data.readUInt32LE()).on('data', (text: string) => text.trim());
  stream.on('lookup', (error, address) => error.message + address.trim());
  stream.on('custom', (anything) => anything.goes).on('pipe', (source) => source.pause());
  stream.emit('error', new Error('mine'));
  await pipeline(stream, stream);
  await once(stream, 'close');
  return [server, stream];
}

export async function datagrams(socket: DatagramSocket, ring: Ring): Promise<EventEmitter[]> {
  const seen = new Set<Address>();
  socket.on('message', (data: Buffer, from: Address) => seen.add(from) && socket.send(data, from));
  socket.on('message', (_, from) => (from = { domain: 1, port: from.port }));
  socket.once('message', (data) => data.toString()).once('listening', () => socket.port);
  socket.on('error', log).on('error', logErrno).on('custom', log);
  socket.on('error', (error) => (error instanceof ArgoError ? error.code : error.message));
  ring.on('error', (error) => error.address?.port).once('close', () => ring.closed);
  const made: Message = { data: Buffer.alloc(0), from: { domain: 1, port: 1 }, type: 0 };
  const send: (data: string, to: Address) => Promise<void> = socket.send.bind(socket);
  await send('', made.from);
  const both: Receiver[] = [socket, ring];
  return [...both, new EventEmitter()];
}

export function watch(argo: Argo): AsyncGenerator<DomainInfo[], void> {
  return argo.watchDomains();
}
