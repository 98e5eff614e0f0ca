// What the programs in guests have printed, for when the command fails.
import { type Ending, type ProcessCall, statusOf } from './processes';

/** Of each verdict, so that many short programs do not push out the one that hung. */
const MOST_PROGRAMS = 5;
const MOST_BYTES = 4096;
const MOST_LINES = 20;
const UNFINISHED = 'was left running or killed';

export class Evidence {
  private readonly programs = new Map<string, { title: string; end?: string; output: Buffer }>();

  /** Takes each call, and what it is answered with. */
  async note(domain: string, call: ProcessCall, answer: Promise<unknown>): Promise<void> {
    if (call.action === 'spawn') {
      const line = [call.command, ...call.args].join(' ').slice(0, 100);
      const title = `${domain}: ${call.title ?? line}`;
      this.programs.set(call.id, { title, output: Buffer.alloc(0) });
    }
    const value = await answer.catch(() => undefined);
    const program = this.programs.get(call.id);
    if (program && value && call.action === 'read') {
      const data = Buffer.from(value as string, 'base64');
      program.output = Buffer.concat([program.output, data.subarray(-MOST_BYTES)]).subarray(
        -MOST_BYTES,
      );
    } else if (program && call.action === 'spawn') {
      const [code, signal] = (value as Ending | undefined) ?? [null, 'SIGKILL'];
      program.end = signal === 'SIGKILL' ? UNFINISHED : `ended with ${statusOf([code, signal])}`;
      const alike = [...this.programs].filter(([, { end }]) => end === program.end);
      if (alike.length > MOST_PROGRAMS) this.programs.delete(alike[0]![0]);
    }
  }

  /** The lines to show. It then forgets them. */
  take(): string[] {
    const programs = [...this.programs.values()];
    this.programs.clear();
    return programs.flatMap(({ title, end = UNFINISHED, output }) => {
      const lines = String(output)
        .match(/[^\r\n]+/g)
        ?.slice(-MOST_LINES);
      if (lines) return [`${title} ${end}, and printed:`, ...lines.map((line) => `  ${line}`)];
      return end === UNFINISHED ? [`${title} ${end}, and printed nothing`] : [];
    });
  }
}
