// Loads a file of dist/ from the bytecode that scripts/precompile.js has made of it. Parsing would take
// most of the time that `require()` and `open()` do.
import { readFileSync } from 'node:fs';
import { Script } from 'node:vm';

/** Bytecode suits only the Node that made it, so the package ships none. */
const cacheOf = (file: string): string => `${file}.${process.arch}-${process.version}.cache`;

const compile = (filename: string, source: Buffer, cachedData?: Buffer): Script =>
  new Script(`(function (exports, require, module, __dirname) {${source.toString('latin1')}\n})`, {
    filename,
    cachedData,
  });

/** The cache's name and contents. It begins with the source, since V8 would compare only its length. */
export function makeCache(
  file: string,
  eagerly: (action: () => Script) => Script,
): [string, Buffer] {
  const source = readFileSync(file);
  const script = eagerly(() => compile(file, source));
  return [cacheOf(file), Buffer.concat([source, script.createCachedData()])];
}

function find(file: string): Script | undefined {
  try {
    const [cache, source] = [readFileSync(cacheOf(file)), readFileSync(file)];
    if (!source.equals(cache.subarray(0, source.length))) return undefined;
    return compile(file, source, cache.subarray(source.length));
  } catch {
    // The usual require() follows, and reports what stands in its way.
    return undefined;
  }
}

/** Puts the file among Node's loaded modules, if it can. The caller then requires it as usual. */
export function preload(name: string): void {
  // Bundlers and test runners have loaders of their own, which must not be bypassed.
  if (typeof module !== 'object' || !('_compile' in module)) return;
  const filename = `${__dirname}/${name}.js`;
  const script = filename in require.cache ? undefined : find(filename);
  if (!script) return;
  const Module = module.constructor as new (id: string) => NodeJS.Module;
  const loaded = Object.assign(new Module(filename), { filename, loaded: true });
  (script.runInThisContext() as (...args: unknown[]) => void)(
    loaded.exports,
    require,
    loaded,
    __dirname,
  );
  require.cache[filename] = loaded;
}
