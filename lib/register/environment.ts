// Mends the variables that would break a preloaded program, or its children.
import { pathToFileURL } from 'node:url';

const PROXY_VARIABLE = /^(https?|all|grpc)_proxy$/i;
/** Clients differ in what they understand: a suffix, one address, a CIDR block or a range. */
const ARGO_HOSTS = ['.argo', '.argo.', '1.0.0.0', '1.0.0.0/17', '1.0.0.0-1.0.127.239'];
const OWN_FLAG = /(?<=^|\s)(-r|--require|--import)(?:=|\s+)("?)xen-argo\/register\2(?=\s|$)/g;

function withArgoHosts(list: string | undefined): string {
  const known = list ? list.split(',') : [];
  return [...known, ...ARGO_HOSTS.filter((host) => !known.includes(host))].join(',');
}

/** A client that is told to use an HTTP proxy would ask that proxy for `0.argo`. */
export function bypassProxies(): void {
  const { env } = process;
  if (!Object.keys(env).some((name) => PROXY_VARIABLE.test(name) && env[name])) return;
  const [grpc, lower, upper] = [env.no_grpc_proxy, env.no_proxy, env.NO_PROXY].map((list) =>
    list === '' ? undefined : list,
  );
  // Some clients read one spelling and some the other, and `*` counts only when it stands alone.
  const extend = (list: string | undefined): string => (list === '*' ? list : withArgoHosts(list));
  env.no_proxy = extend(lower ?? upper);
  env.NO_PROXY = extend(upper ?? lower);
  env.no_grpc_proxy = withArgoHosts(grpc ?? lower);
}

/** Node looks for a preload from the working folder, and a child's may be another. */
export function pinPreload(file: string): void {
  const pathFor = (flag: string): string => (flag === '--import' ? pathToFileURL(file).href : file);
  const { env, execArgv } = process;
  if (env.NODE_OPTIONS) {
    env.NODE_OPTIONS = env.NODE_OPTIONS.replace(
      OWN_FLAG,
      (_, flag: string) => `${flag} "${pathFor(flag).replace(/["\\]/g, '\\$&')}"`,
    );
  }
  // fork() and cluster pass these on.
  for (const [i, word] of execArgv.entries()) {
    const flag = /^(--require|--import)=xen-argo\/register$/.exec(word)?.[1];
    if (flag) execArgv[i] = `${flag}=${pathFor(flag)}`;
    else if (/^(-r|--require|--import)$/.test(word) && execArgv[i + 1] === 'xen-argo/register')
      execArgv[i + 1] = pathFor(word);
  }
}
