export type Method<This = unknown> = (this: This, ...args: unknown[]) => unknown;

/** Puts a wrapper in a function's place. It keeps the name, and what `util.promisify` looks for. */
export function replace<This>(
  holder: object,
  name: string,
  wrap: (original: Method<This>) => Method<This>,
): void {
  const methods = holder as Record<string, Method<This>>;
  const original = methods[name]!;
  const wrapper = wrap(original);
  for (const key of ['name', 'length', ...Object.getOwnPropertySymbols(original)]) {
    Object.defineProperty(wrapper, key, Object.getOwnPropertyDescriptor(original, key)!);
  }
  methods[name] = wrapper;
}
