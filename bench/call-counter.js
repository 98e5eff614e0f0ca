// Counts a process's system calls with the kernel's tracer. These travel as text to that process,
// which is root in one of the rig's domains. Tracing is slow, so counting gets a round of its own.

function startCounting({ kept, require }) {
  const fs = require('node:fs');
  const root = '/sys/kernel/tracing';
  if (!fs.existsSync(`${root}/instances`))
    require('node:child_process').execSync(`mount -t tracefs none ${root}`);
  const IOCTL_PRIVCMD_HYPERCALL = 0x305000;
  const events = {
    hypercalls: ['syscalls/sys_enter_ioctl', `cmd == ${IOCTL_PRIVCMD_HYPERCALL}`],
    systemCalls: ['raw_syscalls/sys_enter', '0'],
  };
  const tracers = Object.entries(events).map(([name, [event, filter]]) => {
    const folder = `${root}/instances/${name}`;
    const set = (file, value) => fs.writeFileSync(`${folder}/${file}`, String(value));
    fs.mkdirSync(folder, { recursive: true });
    set('trace', '');
    set('set_event_pid', process.pid);
    set(`events/${event}/filter`, filter);
    set(`events/${event}/enable`, 1);
    return () => {
      set(`events/${event}/enable`, 0);
      // What the buffer holds, and what has fallen out of it.
      const stats = fs.readFileSync(`${folder}/per_cpu/cpu0/stats`, 'utf8');
      const counts = [...stats.matchAll(/^(?:entries|overrun): (\d+)/gm)];
      return [name, counts.reduce((sum, [, count]) => sum + Number(count), 0)];
    };
  });
  kept.stopCounting = () => Object.fromEntries(tracers.map((stop) => stop()));
}

/** `{ hypercalls, systemCalls }` of the main thread. A multicall is one, and is a system call too. */
const stopCounting = ({ kept }) => kept.stopCounting();

module.exports = { startCounting, stopCounting };
