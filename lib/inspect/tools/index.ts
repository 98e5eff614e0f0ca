// All that runs only when somebody looks: the answers of a process, and the commands' questions.
export { Answerer } from '../answering';
export { statsOf } from '../rows';
export { capture } from './capture';
export { type Inquiry, Inspector, type Silence } from './inspector';
export { listConnections, type Listing } from './listing';
