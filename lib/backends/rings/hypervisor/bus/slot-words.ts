// The bus's own words in a member's roster slot. docs/formats.md says which release knows which.
import { FIRST_FREE_WORD } from '../shared/roster';

/** Not zero while the member wants its bell rung, and different each time it asks. */
export const ARMED = FIRST_FREE_WORD;
export const ROOM_FREED = FIRST_FREE_WORD + 1;
/** 1 while the member watches the list of domains, and 2 when there is news for it. */
export const WATCHING = FIRST_FREE_WORD + 2;
/** Set by others: 1 more than the id that a restore has given it, or -1 once its id is another's. */
export const HOME = FIRST_FREE_WORD + 3;
/** How often its domain has been restored. It changes after HOME. */
export const RESTORES = FIRST_FREE_WORD + 4;
