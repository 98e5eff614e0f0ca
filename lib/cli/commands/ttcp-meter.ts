import { say } from '../messages';

export const FORMATS = ['k', 'm', 'g', 'K', 'M', 'G'] as const;
export type Format = (typeof FORMATS)[number];

function amount(bytes: number, format: Format): string {
  const prefix = format.toUpperCase();
  const scaled = bytes / 1024 ** ('KMG'.indexOf(prefix) + 1);
  const [value, unit] = format === prefix ? [scaled, 'B'] : [8 * scaled, 'bit'];
  return `${value.toFixed(2)} ${prefix}${unit}`;
}

/** Counts a transfer, and reports it in the lines that ttcp's users parse. */
export class Meter {
  private bytes = 0;
  private calls = 0;
  private sum = 0;
  private startedAt = 0;
  private cpuAtStart = process.cpuUsage();

  constructor(
    private readonly role: 't' | 'r',
    private readonly format: Format,
  ) {}

  say(text: string): void {
    say(`ttcp-${this.role}: ${text}`);
  }

  start(): void {
    this.startedAt = performance.now();
    this.cpuAtStart = process.cpuUsage();
  }

  /** With `touch` it reads every byte, so that the figures include what that costs. */
  count(data: Buffer, touch?: boolean): void {
    this.bytes += data.length;
    this.calls++;
    if (touch) for (const byte of data) this.sum = (this.sum + byte) | 0;
  }

  report(verbose: boolean | undefined): void {
    const { bytes, calls } = this;
    const real = Math.max(performance.now() - this.startedAt, 1) / 1000;
    const { user, system } = process.cpuUsage(this.cpuAtStart);
    const rate = amount(bytes / real, this.format);
    const perCall = ((1000 * real) / Math.max(calls, 1)).toFixed(2);
    const load = Math.round((user + system) / real / 1e4);
    this.say(`${bytes} bytes in ${real.toFixed(2)} real seconds = ${rate}/sec +++`);
    if (verbose) {
      const cpu = Math.max(user + system, 1000) / 1e6;
      const perCpu = amount(bytes / cpu, this.format);
      this.say(`${bytes} bytes in ${cpu.toFixed(2)} CPU seconds = ${perCpu}/cpu sec`);
    }
    this.say(
      `${calls} I/O calls, msec/call = ${perCall}, calls/sec = ${(calls / real).toFixed(2)}`,
    );
    this.say(
      `${(user / 1e6).toFixed(1)}user ${(system / 1e6).toFixed(1)}sys ${real.toFixed(1)}real ${load}%`,
    );
  }
}
