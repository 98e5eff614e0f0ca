// `node -r xen-argo/register`: moves a program that was written for `net` onto Argo.
import { syncBuiltinESMExports } from 'node:module';

import { divertDns } from './dns';
import { bypassProxies, pinPreload } from './environment';
import { divertNet } from './net';

bypassProxies();
pinPreload(__filename);
divertNet();
divertDns();
syncBuiltinESMExports();
