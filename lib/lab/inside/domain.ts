// What dom0's supervisor and a guest's agent do alike in their own domain.
import { existsSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';

import type * as library from '../..';
import { ifShown } from '../../support/files';
import { ProcessSet } from '../process-set';
import type { Launch, Runner } from '../processes';
import { localRunner } from '../runner';

export function xenRunner(adapt?: (launch: Launch) => Launch): Runner {
  const runner = localRunner(new ProcessSet(), adapt);
  return async (call) => {
    const answer = await runner(call);
    // collect.js takes what is newer than this.
    if (call.action === 'patch') writeFileSync('/lab/booted', '');
    if (call.action === 'sweep' && existsSync('/run/xen-argo')) {
      const { reclaimRings } = createRequire(`${call.home}/`)('./dist') as typeof library;
      ifShown(() => reclaimRings({ backend: 'xen' }));
    }
    return answer;
  };
}
