// A client of the supervisor: a process of the command, or the host at the end of a serial line.
import { type GuestProcess, RemoteProcesses } from './processes';
import type { Call, News } from './supervisor';
import { encode, type Launch, type ProcessNews, readMessages, type Send } from './wire';

export type Notice = Exclude<News, { call: number }> | { alive: true };

interface Listener {
  onNotice: Send<Notice>;
  /** Whether a call or a process is still to be waited for. */
  onBusy?: Send<boolean>;
}

export class Connection {
  private readonly calls = new Map<number, Send<{ value?: unknown; error?: string }>>();
  private readonly processes = new RemoteProcesses(this.send.bind(this));
  private lastCall = 0;
  private closedBecause: string | undefined;

  constructor(
    input: NodeJS.ReadableStream,
    private readonly output: NodeJS.WritableStream,
    private readonly listener: Listener,
  ) {
    output.on('error', () => undefined);
    readMessages(input, (news: Notice | News | ProcessNews) => {
      if ('id' in news) {
        this.processes.hear(news);
      } else if ('call' in news) {
        this.calls.get(news.call)?.(news);
        this.calls.delete(news.call);
      } else {
        listener.onNotice(news);
      }
      this.reportBusy();
    });
  }

  async call(request: Call): Promise<unknown> {
    if (this.closedBecause) throw new Error(this.closedBecause);
    const call = ++this.lastCall;
    const { value, error } = await new Promise<{ value?: unknown; error?: string }>((resolve) => {
      this.calls.set(call, resolve);
      this.send({ call, ...request });
    });
    if (error !== undefined) throw new Error(error);
    return value;
  }

  spawn(launch: Launch): GuestProcess {
    if (this.closedBecause) throw new Error(this.closedBecause);
    return this.processes.spawn(launch);
  }

  /** Ends whatever is waited for. */
  close(why: string): void {
    const error = (this.closedBecause ??= why);
    for (const settle of this.calls.values()) settle({ error });
    this.calls.clear();
    this.processes.endAll();
  }

  private send(message: object): void {
    this.output.write(encode(message));
    this.reportBusy();
  }

  private reportBusy(): void {
    this.listener.onBusy?.(this.calls.size + this.processes.count > 0);
  }
}
