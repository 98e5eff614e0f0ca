export { type Address, formatDomain, parseDomain, type Partner } from './abi/address';
export type { ErrorCode } from './abi/errno';
export { ArgoError, ArgoUnavailableError, type UnavailableReason } from './abi/errors';
export type { BackendName, WakeUps } from './backends/contract';
export {
  type Check,
  diagnose,
  type Diagnosis,
  listRings,
  reclaimRings,
  type RingInfo,
} from './diagnosis/inspect';
export type { OpenOptions } from './backends/options';
export type { Message, Receiver } from './domain/receiver';
export type { Ring } from './domain/ring';
export type { DomainInfo } from './host/contract';
export type { ArgoAgentOptions } from './sockets/agent';
export { type Argo, open } from './sockets/argo';
export type { ArgoCore, NotifyEntry, RingOptions, RingStatus, SendvOptions } from './sockets/core';
export type { PartnerSpec } from './sockets/partner-spec';
export type {
  DatagramSocket,
  Payload,
  SendOptions,
  SocketOptions,
} from './sockets/datagram/socket';
export type {
  ClientOptions,
  ConnectOptions,
  HostConnectOptions,
  ListenOptions,
  ServerOptions,
  StreamOptions,
} from './sockets/stream/options';
export type { ArgoServer, DroppedPeer, ServerEvents } from './sockets/stream/server';
export type { ArgoStream } from './sockets/stream/stream';
export type { Capabilities, TransportName } from './transports/contract';
