export { Audit } from './audit';
export { type Caller, type Credentials, identify, ownerOf } from './caller';
export { PolicyFile } from './file';
export type { Action } from './parse';
export { type Decision, Policy, PolicyError, type Subject } from './policy';
