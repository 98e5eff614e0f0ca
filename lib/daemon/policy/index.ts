export { Audit } from './audit';
export { type Caller, type Credentials, identify, ownerOf } from './caller';
export { inSlices, PolicyFile } from './file';
export { type Decision, Policy, PolicyError, type Subject } from './policy';
