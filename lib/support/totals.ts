/**
 * Zero, for a count of bytes that will pass 2^31. V8 takes a plain 0 for a small integer, and throws
 * away all code that has touched the count when it outgrows that. Add 0 before a user sees it.
 */
export const ZERO_AS_DOUBLE = -0;
