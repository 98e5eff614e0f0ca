// --watch: runs the command again at each save, and at each line of input.
import { once } from 'node:events';
import { relative } from 'node:path';

import { failed, type Outcome, runCommand, type Site, tell } from '../command';
import { isWithin, type Settled } from '../options';
import { OwnWrites } from './own-writes';
import { Saves } from './saves';

/** Make it before the project is copied, so that no save is missed. */
export class Watch {
  readonly saves: Saves;
  private readonly ownWrites = new OwnWrites((path) => {
    this.options.onStage?.(`${path} changes in each run, so only a save between runs counts`);
  });
  /** Aborted when the next run is due. */
  private due = new AbortController();

  constructor(private readonly options: Settled) {
    this.saves = new Saves(options, this.look.bind(this));
  }

  /** Resolves when the lab is told to stop, or its machine is gone. */
  async runOn(site: Site): Promise<Outcome> {
    const { stdin, signal: stop = new AbortController().signal } = this.options;
    const onInput = (data: Buffer | string): void => {
      if (!data.includes('\n')) return;
      this.restart('running again');
      this.look();
    };
    stdin?.on('data', onInput);
    try {
      for (;;) {
        this.due = new AbortController();
        const signal = AbortSignal.any([stop, this.due.signal]);
        const interrupted = once(signal, 'abort');
        const outcome = await this.runOnce(site, signal).catch(failed);
        if (stop.aborted) return outcome;
        await site.ask({ action: 'reset' });
        this.look();
        this.changed(this.ownWrites.end(this.saves.items));
        const lines = outcome.problem?.split('\n') ?? [`the command ended with ${outcome.status}`];
        if (!signal.aborted) tell(this.options, [...lines, 'waiting for a save, or Enter']);
        await Promise.race([interrupted, site.ended ?? interrupted]);
        if (!this.due.signal.aborted) return outcome;
      }
    } finally {
      stdin?.off('data', onInput).pause();
    }
  }

  private async runOnce(site: Site, signal: AbortSignal): Promise<Outcome> {
    const { options, saves } = this;
    if (options.software) this.ownWrites.begin(saves.items);
    const takePatch = options.software ? undefined : saves.takePatch.bind(saves);
    const outcome = await runCommand(site, { ...options, stdin: undefined, signal }, takePatch);
    if (!this.due.signal.aborted) await site.collect?.(this.look.bind(this));
    return outcome;
  }

  private look(collected: string[] = []): void {
    const { saves, ownWrites } = this;
    try {
      for (const path of saves.look()) {
        if (collected.some((each) => each.startsWith(path) && isWithin(path, each))) continue;
        saves.unsent.add(path);
        if (!ownWrites.has(path, saves.items.get(path))) this.changed(path);
      }
    } catch (error) {
      tell(this.options, [`a save may have been missed: ${(error as Error).message}`]);
    }
  }

  private changed(path?: string): void {
    if (path) this.restart(`${relative(this.options.folder, path)} has changed`);
  }

  private restart(why: string): void {
    if (!this.due.signal.aborted) this.options.onStage?.(why);
    this.due.abort('SIGKILL');
  }
}
