// Starts the daemon of a domain that has a policy.
import { join } from 'node:path';

import { RemoteProcess, type Runner } from './processes';

export interface DaemonPlan {
  /** Where the domain has this package. */
  home: string;
  /** The policy's files in order, and the patch that makes them. */
  files: string[];
  patch: string;
}

/** Resolves, once it listens in `folder`, to the variables that send a program through it. */
export async function startDaemon(runner: Runner, folder: string, plan: DaemonPlan) {
  const [socket, cwd] = [join(folder, 'socket'), join(folder, 'policy')];
  await runner({ action: 'patch', id: '', folder: cwd, patch: plan.patch });
  const policies = plan.files.map((file) => `--policy=${file}`);
  const args = [join(plan.home, 'dist/cli/main.js'), 'daemon', '--socket', socket, ...policies];
  const launch = { command: process.execPath, args, cwd, env: { NODE_OPTIONS: '' } };
  const { stderr } = new RemoteProcess(runner, { ...launch, title: 'the daemon' });
  let said = '';
  for await (const part of stderr.iterator({ destroyOnReturn: false })) {
    if (/^listening on /m.test((said += String(part)))) break;
  }
  if (stderr.readableEnded) throw new Error(`A daemon did not start: ${said.trim()}`);
  stderr.resume();
  return { XEN_ARGO_BACKEND: 'daemon', XEN_ARGO_DAEMON: socket };
}
