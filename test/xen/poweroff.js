// A guest that systemd powers off while dom0 sends to the ring of a killed service.
const assert = require('node:assert/strict');

const { get } = require('../support/http');
const { fillRing, sleep, thrown, until } = require('../support/helpers');
const { installExamples, installUnit, systemctl, systemdGuest } = require('../support/systemd');

const UNIT = 'argo-http.service';
const FOR_DOM0 = '[Service]\nExecStart=\nExecStart=/usr/bin/env node http-service.js 0\n';
const LEAVING_RINGS = `${FOR_DOM0}ExecStopPost=\nRestart=no\n`;

const OOPS = /BUG|Oops|Bad |general protection|segfault|Call Trace|panic/;

/** systemd runs this after it has unmounted what it will. What was freed last is taken first. */
const HOOK = `#!/bin/sh
mkfifo /dev/hog
spare=$(awk '/MemFree/ { print int($2 / 1024) - 48 }' /proc/meminfo)
page-hog $spare <>/dev/hog | while read -r word number; do
  echo "<2>hog: $word $number" >/dev/kmsg
  [ "$word" = prepared ] || sleep 2
  [ "$word" != changed ] || kill $(pidof page-hog)
  echo 1<>/dev/hog
done
`;

class ServiceGuest {
  static async start(argo, options) {
    const place = await systemdGuest({ memory: 512, ...options });
    await installExamples(place, '/opt/argo-http');
    await installUnit(place, UNIT, { override: FOR_DOM0 });
    await systemctl(place, `start ${UNIT}`);
    return Object.assign(new ServiceGuest(), { argo, place });
  }

  async assertServes() {
    const answer = await get(this.argo, `http://1.0.0.${this.place.id}/`);
    assert.equal(answer, 'hello, domain 0\n');
  }

  /** Resolves when systemd has run whatever follows. */
  async kill() {
    const pid = () => systemctl(this.place, `show --value -p MainPID ${UNIT}`);
    const victim = await pid();
    await this.place.sh(`kill -KILL ${victim}`);
    await until(async () => (await pid()) !== victim);
  }

  async killForGood() {
    await installUnit(this.place, UNIT, { override: LEAVING_RINGS });
    await this.kill();
  }

  /** Resolves to how it stopped, what was sent after the unmounting, and its kernel's last words. */
  async powerOffUnderFlood() {
    const { argo, place } = this;
    const hook = '/lib/systemd/system-shutdown/hog';
    await place.sh(`mkdir -p $(dirname ${hook}); cat >${hook}; chmod +x ${hook}`, { input: HOOK });
    const to = { domain: place.id, port: 80 };
    const { consoleLines } = place.guest;
    const start = consoleLines.length;
    const said = () => consoleLines.slice(start).join('\n');
    let how;
    place.guest.stopped().then(
      (reason) => (how = reason),
      (error) => (how = error.message),
    );
    // Its end may never be heard of.
    place.spawn('systemctl', ['poweroff'], { lasting: true });

    // Nobody reads the ring, so the flood is a trickle until the hog has its pages.
    let late = 0;
    for (const data = Buffer.alloc(4000, 0xee); !how && !OOPS.test(said()); await sleep(200)) {
      const hogged = said().includes('hog: ready');
      thrown(() => {
        if (hogged) late += fillRing(argo, to, data) * data.length;
        else argo.sendv({ to, data: data.subarray(0, 16) });
      });
    }
    return { how, late, said: said() };
  }
}

module.exports = { OOPS, ServiceGuest };
