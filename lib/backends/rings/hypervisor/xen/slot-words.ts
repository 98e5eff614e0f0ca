// What each member of a Xen domain's roster shows the others.
import { FIRST_FREE_WORD } from '../shared/roster';

/** The member's descriptor for the VIRQ, plus one. Zero if it has none. */
export const VIRQ_FD = FIRST_FREE_WORD;
export const VIRQ_PORT = FIRST_FREE_WORD + 1;
/** Set while the member may have taken the interrupt and not yet unmasked it. */
export const OWES_UNMASK = FIRST_FREE_WORD + 2;
/** 1 while the member prepares or sends a batch. */
export const BATCHING = FIRST_FREE_WORD + 3;
