// A project under `xen-argo lab --watch`, whose command prints a line of JSON for each event.
const { once } = require('node:events');
const fs = require('node:fs');
const path = require('node:path');

const { folderOf, ROOT, startLab } = require('./support');

const PACKAGE = ['package.json', 'dist', 'build/Release/xen_argo.node', 'node_modules/commander'];

/** As npm would, without the tools that this folder has too. Returns the path of its command. */
function install(cwd) {
  const home = path.join(cwd, 'node_modules/xen-argo');
  for (const name of PACKAGE) {
    fs.cpSync(path.join(ROOT, name), path.join(home, name), { recursive: true });
  }
  return path.join(home, 'dist/cli/main.js');
}

/** On a bus if `xen` is undefined. */
function startWatch(xen, files, words) {
  const cwd = folderOf(files);
  const where = xen ? ['--xen', xen] : ['--software'];
  const lab = startLab([...where, '--watch', ...words], {
    cwd,
    main: install(cwd),
    detached: true,
  });
  if (xen) lab.child.stderr.pipe(process.stderr);
  const read = { stdout: 0, stderr: 0 };

  /** Resolves to what it prints from now, up to and with `end`. */
  async function upTo(name, end) {
    while (!lab[name].includes(end, read[name])) {
      const more = await Promise.race([once(lab.child[name], 'data'), lab.done]);
      if (more === lab) throw new Error(`it exited with ${lab.code}: ${lab.stderr}`);
    }
    return lab[name].slice(
      read[name],
      (read[name] = lab[name].indexOf(end, read[name]) + end.length),
    );
  }

  const at = (name) => path.join(cwd, name);
  return Object.assign(lab, {
    at,
    next: async () => JSON.parse(await upTo('stdout', '\n')),
    skip: () => (read.stdout = lab.stdout.length),
    idle: () => upTo('stderr', 'waiting for a save'),
    /** As editors do, by renaming another file over it. */
    save(name, text) {
      fs.mkdirSync(path.dirname(at(name)), { recursive: true });
      fs.writeFileSync(at('.saving'), text);
      fs.chmodSync(at('.saving'), 0o644);
      fs.renameSync(at('.saving'), at(name));
    },
  });
}

module.exports = { install, startWatch };
