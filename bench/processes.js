// What another process has used.
const fs = require('node:fs');

/** Microseconds, of all its threads. */
function cpuTime(pid) {
  const of = (task) => parseInt(fs.readFileSync(`/proc/${pid}/task/${task}/schedstat`, 'utf8'));
  return fs.readdirSync(`/proc/${pid}/task`).reduce((sum, task) => sum + of(task), 0) / 1000;
}

function residentBytes(pid) {
  return 1024 * /VmRSS:\s*(\d+)/.exec(fs.readFileSync(`/proc/${pid}/status`, 'utf8'))[1];
}

module.exports = { cpuTime, residentBytes };
