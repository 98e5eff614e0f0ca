/**
 * The one rule for dividing a limit. Each party may have a fraction of what the others have left,
 * which is what it has and what is free. So a newcomer always finds some.
 */
export function fairShare(own: number, free: number, fraction: number): number {
  return fraction * (own + free);
}
