export { examineDriver, reachDriver } from './availability';
export { DriverBackend } from './backend';
