export type Method<This = unknown> = (this: This, ...args: unknown[]) => unknown;

interface Replacement<This> {
  readonly original: Method<This>;
  current: Method<This>;
}

/** Jest loads the preload anew for each test file, while Node's modules stay the same. */
const REPLACEMENTS = Symbol.for('xen-argo.replacements');

/**
 * Puts a wrapper in a function's place. It keeps the name, and what `util.promisify` looks for. A
 * second wrapper of ours takes the place of the first.
 */
export function replace<This>(
  holder: object,
  name: string,
  wrap: (original: Method<This>) => Method<This>,
): void {
  if (!Object.hasOwn(holder, REPLACEMENTS)) {
    Object.defineProperty(holder, REPLACEMENTS, { value: new Map() });
  }
  const replacements = Reflect.get(holder, REPLACEMENTS) as Map<string, Replacement<This>>;
  const known = replacements.get(name);
  if (known) {
    known.current = wrap(known.original);
    return;
  }
  const methods = holder as Record<string, Method<This>>;
  const original = methods[name]!;
  const replacement = { original, current: wrap(original) };
  const wrapper: Method<This> = function (...args) {
    return replacement.current.apply(this, args);
  };
  for (const key of ['name', 'length', ...Object.getOwnPropertySymbols(original)]) {
    Object.defineProperty(wrapper, key, Object.getOwnPropertyDescriptor(original, key)!);
  }
  replacements.set(name, replacement);
  methods[name] = wrapper;
}
