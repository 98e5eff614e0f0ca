export { type Address, formatDomain, parseDomain, type Partner } from './abi/address';
export type { ErrorCode } from './abi/errno';
export { ArgoError, ArgoUnavailableError, type UnavailableReason } from './abi/errors';
export type { BackendName, Hypercalls, WakeUps } from './backends/contract';
export {
  type Check,
  diagnose,
  type Diagnosis,
  listRings,
  reclaimRings,
  type RingInfo,
} from './diagnosis/inspect';
export type { OpenOptions } from './backends/options';
export type { Message, Receiver, Sender } from './api/receiver';
export type { Ring } from './api/ring';
export type { DomainInfo } from './host/contract';
export type { ArgoAgentOptions } from './api/agent';
export { type Argo, open } from './api/argo';
export type { ArgoCore, NotifyEntry, RingOptions, RingStatus, SendvOptions } from './api/core';
export type { RefusalCause } from './inspect/contract';
export type {
  ConnectionRow,
  DatagramRow,
  DiagnosticsMessages,
  Peer,
  ServerRow,
  Stats,
  StreamRow,
  WaitCause,
} from './inspect/stats';
export type { PartnerSpec } from './partners/spec';
export type {
  DatagramSocket,
  HostAddress,
  Payload,
  SendOptions,
  SocketOptions,
} from './datagram/socket';
export type {
  ClientOptions,
  ConnectOptions,
  HostConnectOptions,
  ListenOptions,
  ServerOptions,
  StreamOptions,
} from './stream/options';
export type { ArgoServer, DroppedPeer, ServerEvents } from './stream/server';
export type { ArgoStream } from './stream/socket';
export type { Capabilities, TransportName } from './transports/contract';
