import { activityOf } from '../../inspect/activity';
import type { Answer, Request, Source } from '../../inspect/contract';
import * as frames from '../wire/frames';
import type { Client } from './client';
import type { ClientWriter } from './client-writer';

const MOST_UNANSWERED = 64;

/** Passes the questions of `connections` and `capture` to one client, and its answers back unread. */
export class InspectedClient implements Source {
  readonly uid: number;
  readonly pid: number;
  private readonly answers = new Map<number, { to: Answer; hasBegun: boolean }>();
  private lastId = 0;

  constructor(
    private readonly client: Client,
    private readonly writer: ClientWriter,
  ) {
    this.uid = client.caller.uid;
    this.pid = client.caller.pid;
  }

  ask(request: Request, to: Answer): () => void {
    // A client that is stopped must not cost more with each command.
    if (this.answers.size >= MOST_UNANSWERED) return () => undefined;
    const id = ++this.lastId;
    this.answers.set(id, { to, hasBegun: false });
    this.writer.sendJson(frames.LOOK, id, 0, request);
    return () => {
      if (this.answers.has(id)) this.writer.send(frames.STOP, id);
    };
  }

  onFrame({ type, id, value, payload }: frames.Frame): void {
    if (type === frames.OFFER) activityOf(this.client.backend).setClient(this, true);
    const answer = this.answers.get(id);
    if (!answer) return;
    if (!answer.hasBegun) answer.to.begin();
    answer.hasBegun = true;
    if (type === frames.ITEM) answer.to.add([payload], value);
    if (type !== frames.DONE) return;
    this.answers.delete(id);
    answer.to.end(true, value);
  }

  close(): void {
    activityOf(this.client.backend).setClient(this, false);
    for (const { to } of this.answers.values()) to.end(false);
    this.answers.clear();
  }
}
