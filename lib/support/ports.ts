const [FIRST, END] = [0x80000000, 0xf0000000];

/** A random port in the range that the argo-linux driver uses for the same purpose. */
export function ephemeralPort(): number {
  return FIRST + Math.floor(Math.random() * (END - FIRST));
}
