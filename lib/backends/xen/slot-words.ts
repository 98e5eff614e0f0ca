// What each member of a Xen domain's roster shows the others.
import { FIRST_FREE_WORD } from '../shared/roster';

/** The member's descriptor for the VIRQ, plus one. Zero if it has none. */
export const VIRQ_FD = FIRST_FREE_WORD;
export const VIRQ_PORT = FIRST_FREE_WORD + 1;
/** Set while the member may have taken the interrupt and not yet unmasked it. */
export const OWES_UNMASK = FIRST_FREE_WORD + 2;
/** While the member is sending: a hash of the destination, never zero. */
export const SENDING_TO = FIRST_FREE_WORD + 3;
/** The four words of the xen_argo_send_addr that the member's batches use. */
export const BATCH_ADDRESS = FIRST_FREE_WORD + 4;
/**
 * 1 in a member that waits for others' batches to end, and 2 while its own is under way. Earlier
 * releases leave it 0: they only revoke.
 */
export const BATCHING = BATCH_ADDRESS + 4;
