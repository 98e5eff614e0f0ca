// The process's side of being looked at.
import { constants, unlinkSync } from 'node:fs';

import { scheduler } from '../../domain/scheduler';
import { openFile } from '../../native/system';
import type { Observed } from '../contract';
import type { Door } from '../door';
import {
  ANSWERER_LOCK,
  AnswerFile,
  answerName,
  ASKER_LOCK,
  CAPTURE_ROOM,
  type Request,
  ROWS_ROOM,
  VERSION,
} from './answer-file';
import { Recorder } from './recorder';
import { rowsOf } from './rows';

/** How many answers one thread holds at once, and for how long one that nobody fetches. */
const [MOST_ANSWERS, LONGEST_WAIT_MS] = [32, 60_000];
const REVIEW_MS = 100;
/** As much as a FIFO holds, so that a read never ends within a request. */
const requests = Buffer.allocUnsafeSlow(65_536);

let answers = 0;

function parse(line: string): Request | undefined {
  try {
    const request = JSON.parse(line) as Request;
    const { version, token, until, capture } = request;
    const lists = capture ? [capture.domains, capture.ports] : [];
    const isSound = version === VERSION && /^\w{1,64}$/.test(token) && lists.every(Array.isArray);
    // A process that was stopped finds requests that nobody waits for any more.
    return isSound && until > Date.now() ? request : undefined;
  } catch {
    return undefined;
  }
}

function start(activity: Observed, folder: string, { token, until, capture }: Request): void {
  const path = `${folder}/${answerName(token)}`;
  const file = openFile(path, constants.O_CREAT | constants.O_EXCL);
  const answer = new AnswerFile(file, capture ? CAPTURE_ROOM : ROWS_ROOM);
  const deadline = Math.min(until, Date.now() + LONGEST_WAIT_MS);
  let detach: (() => void) | undefined;
  try {
    file.lock(ANSWERER_LOCK);
    unlinkSync(path);
    // The header takes its place now, so that drops can be counted on a full file system.
    answer.set('written', 0);
    if (capture) detach = Recorder.attach(activity, answer, capture);
    else answer.append([Buffer.from(JSON.stringify(rowsOf(activity)))]);
  } catch (error) {
    file.close();
    throw error;
  }
  answers++;
  const review = scheduler.every(REVIEW_MS, () => {
    const isExpected = Date.now() < deadline && answer.get('attached') === 0;
    if ((isExpected || file.testLock(ASKER_LOCK) === 1) && !activity.transport.lifetime.closed)
      return;
    review.cancel();
    detach?.();
    file.close();
    answers--;
  });
}

/** Answers the requests that wait at a door. */
export function answer(activity: Observed, { file, folder }: Door): void {
  const size = Math.max(file.read(requests), 0);
  for (const line of requests.toString('latin1', 0, size).split('\n')) {
    const request = parse(line);
    if (request && answers < MOST_ANSWERS) start(activity, folder, request);
  }
}
