// dom0's end of a guest's console: starts programs there through the agent, and keeps what else is printed.
import { EventEmitter } from 'node:events';
import { constants, openSync } from 'node:fs';
import { ReadStream } from 'node:tty';

import { type GuestProcess, RemoteProcesses } from '../processes';
import { encode, type Launch, type ProcessNews, type ProcessRequest, readMessages } from '../wire';

const REPEAT_MS = 500;

/** For tiny-init.sh, which cannot read JSON. */
function asScript({ command = '', args = [], env = {}, cwd }: ProcessRequest): string {
  const quote = (word: string): string => `'${word.replaceAll("'", "'\\''")}'`;
  const variables = Object.entries(env).map(
    ([name, value]) => `export ${quote(`${name}=${value!}`)}`,
  );
  const lines = [...variables, `cd ${quote(cwd ?? '.')}`, [command, ...args].map(quote).join(' ')];
  return Buffer.from(lines.join(' && ')).toString('base64');
}

/** Emits 'alive' whenever the agent says so, and 'text' for each line that is not the agent's. */
export class Link extends EventEmitter {
  private readonly processes = new RemoteProcesses(this.request.bind(this));
  private console: ReadStream | undefined;
  private hasAgent = false;
  /** Requests that wait while the agent is hushed. */
  private held: ProcessRequest[] | undefined;

  constructor(private readonly isTiny: boolean) {
    super();
  }

  attach(path: string): void {
    this.console?.destroy();
    const fd = openSync(path, constants.O_RDWR | constants.O_NOCTTY);
    this.console = new ReadStream(fd).setRawMode(true);
    this.hasAgent = true;
    readMessages(this.console, this.hear.bind(this), (line) => this.emit('text', line));
  }

  /** Empties the console both ways, and keeps it so. */
  hush(): Promise<void> {
    this.held = [];
    return this.ask(true);
  }

  async resume(): Promise<void> {
    await this.ask(false);
    const { held = [] } = this;
    this.held = undefined;
    for (const request of held) this.request(request);
  }

  spawn(launch: Launch): GuestProcess {
    const child = this.processes.spawn(launch);
    if (!this.hasAgent) this.processes.endAll();
    return child;
  }

  /** The guest has stopped, and its programs with it. Its last words can still be read. */
  loseAgent(): void {
    this.hasAgent = false;
    this.held = undefined;
    this.processes.endAll();
    this.emit('lost');
  }

  close(): void {
    this.console?.destroy();
    this.console = undefined;
    this.loseAgent();
  }

  private request(request: ProcessRequest): void {
    const { id, command, confirm } = request;
    if (this.held) this.held.push(request);
    else if (!this.isTiny) this.write(request);
    else if (command !== undefined) this.write({ id, shell: asScript(request) });
    else if (confirm) this.processes.hear({ id, taken: true });
  }

  private write(message: object): void {
    if (this.console?.writable) this.console.write(encode(message));
  }

  /** A guest that is still waking may miss the request, so it is repeated. */
  private ask(hush: boolean): Promise<void> {
    return new Promise((resolve, reject) => {
      if (!this.hasAgent) throw new Error('The guest has stopped.');
      const timer = setInterval(this.write.bind(this), REPEAT_MS, { hush });
      const settle = (hushed?: boolean): void => {
        if (hushed === !hush) return;
        clearInterval(timer);
        this.off('hushed', settle).off('lost', settle);
        if (hushed === hush) resolve();
        else reject(new Error('The guest has stopped.'));
      };
      this.on('hushed', settle).on('lost', settle);
      this.write({ hush });
    });
  }

  private hear(news: ProcessNews | { alive: true } | { hushed: boolean }): void {
    if ('alive' in news) this.emit('alive');
    else if ('hushed' in news) this.emit('hushed', news.hushed);
    else this.processes.hear(news);
  }
}
