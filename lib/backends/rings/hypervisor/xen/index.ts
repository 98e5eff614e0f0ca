export { privcmdReady } from './availability';
export { XenHypervisor } from './hypervisor';
