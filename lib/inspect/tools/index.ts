// All that runs only when somebody looks: the answers of a process, and the commands' questions.
export { Answerer } from './answering';
export { statsOf } from './rows';
export { Capture, type Captured } from './capture';
export { Inspector, type Silence } from './inspector';
export { listConnections, type Listing } from './listing';
export { Packets } from './packets';
export * as pcapng from './pcapng';
