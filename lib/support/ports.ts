/** The range that the argo-linux driver too picks from, with both ends. */
export const EPHEMERAL_PORTS = [0x80000000, 0xefffffff] as const;

export function ephemeralPort(): number {
  const [first, last] = EPHEMERAL_PORTS;
  return first + Math.floor(Math.random() * (last + 1 - first));
}
