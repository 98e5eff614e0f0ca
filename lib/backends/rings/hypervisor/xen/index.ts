export { privcmdReady } from './availability';
export { XenBackend } from './hypervisor';
