// xen-argo/abi
export * from './constants';
export * from './limits';
export * from './structs';
export { ERRNO, errorCode, type ErrorCode } from './errno';
export { footprint, maxPayload, ringPages } from './ring-math';
export type { Codec, Fields } from './struct';
