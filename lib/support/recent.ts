/** Sets an entry, and forgets the one that was set longest ago if there are then too many. */
export function remember<K, V>(recent: Map<K, V>, key: K, value: V, most: number): void {
  recent.delete(key);
  recent.set(key, value);
  if (recent.size > most) recent.delete(recent.keys().next().value!);
}
