export { examineDaemon } from './availability';
export { DaemonBackend } from './backend';
