/**
 * Milliseconds on a clock that never goes back, for the hot paths. Unlike `performance.now()` it
 * has no module to load, and no JavaScript around it.
 */
export const now = (): number => process.uptime() * 1000;
