export { type Address, formatDomain, parseDomain, type Partner } from './abi/address';
export type { ErrorCode } from './abi/errno';
export { ArgoError, ArgoUnavailableError, type UnavailableReason } from './abi/errors';
export type { Hypercalls, WakeUps } from './backends/rings/hypervisor/contract';
export {
  type Check,
  diagnose,
  type Diagnosis,
  listRings,
  reclaimRings,
  type RingInfo,
} from './inspect/diagnosis';
export type { OpenOptions } from './backends/options';
export type { Message, Receiver, Sender } from './sockets/receiver';
export type { Ring, RingEvents } from './api/ring';
export type { DomainInfo } from './domains/contract';
export type { ArgoAgentOptions } from './sockets/agent';
export { type Argo, open } from './api/argo';
export type { ServeOptions } from './sockets/serve';
export type {
  ArgoCore,
  NotifyEntry,
  RingOptions,
  RingStatus,
  SendvOptions,
  WhenWritableOptions,
} from './api/core';
export type { RefusalCause } from './inspect/contract';
export type * from './inspect/stats';
export type { PartnerSpec } from './sockets/partners/spec';
export * from './sockets/datagram/socket';
export type {
  ClientOptions,
  ConnectOptions,
  HostConnectOptions,
  ListenOptions,
  ServerOptions,
  StreamOptions,
} from './sockets/stream/options';
export { ArgoServer, type DroppedPeer, type ServerEvents } from './sockets/stream/server';
export { ArgoStream, type StreamEvents } from './sockets/stream/socket';
export type { CodedError } from './support/events';
export type { Capabilities, BackendName } from './backends/contract';
