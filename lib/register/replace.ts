export type Method<This = unknown> = (this: This, ...args: unknown[]) => unknown;
type Wrap<This> = (original: Method<This>) => Method<This>;

/**
 * Puts a wrapper in a function's place. It keeps the name, and what `util.promisify` looks for. A
 * second wrapper of ours takes the place of the first: Jest loads the preload anew for each test file,
 * while Node's modules stay the same.
 */
export function replace<This>(holder: object, name: string, wrap: Wrap<This>): void {
  const rewrap = Symbol.for(`xen-argo.${name}`);
  if (!Object.hasOwn(holder, rewrap)) {
    const original = Reflect.get(holder, name) as Method<This>;
    let current = original;
    const wrapper: Method<This> = function (...args) {
      return current.apply(this, args);
    };
    for (const key of ['name', 'length', ...Object.getOwnPropertySymbols(original)])
      Object.defineProperty(wrapper, key, Object.getOwnPropertyDescriptor(original, key)!);
    Object.defineProperty(holder, rewrap, { value: (by: Wrap<This>) => (current = by(original)) });
    Reflect.set(holder, name, wrapper);
  }
  (Reflect.get(holder, rewrap) as (by: Wrap<This>) => void)(wrap);
}
