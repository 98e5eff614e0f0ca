// A folder that becomes an initramfs.
const { execFileSync, execSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const PROJECT = path.join(__dirname, '..', '..');
const TRIPLES = { x64: 'x86_64-linux-gnu', arm64: 'aarch64-linux-gnu' };

/** Follows links as if `root` were "/". */
function resolveIn(root, file) {
  if (!fs.lstatSync(file, { throwIfNoEntry: false })?.isSymbolicLink()) return file;
  const target = fs.readlinkSync(file);
  const folder = path.isAbsolute(target) ? root : fs.realpathSync(path.dirname(file));
  return resolveIn(root, path.join(folder, target));
}

/** Unlike ldd, this works for any architecture. */
function linkage(file) {
  const env = { ...process.env, LC_ALL: 'C' };
  const text = execFileSync('readelf', ['-dlW', file], { encoding: 'utf8', env });
  const all = (pattern) => [...text.matchAll(pattern)].map((match) => match[1]);
  return {
    names: [...all(/interpreter: (.*)\]/g), ...all(/Shared library: \[(.*)\]/g)],
    folders: all(/Library r(?:un)?path: \[(.*)\]/g).flatMap((list) => list.split(':')),
  };
}

class Tree {
  /** `below` is the tree that this one is unpacked over. */
  constructor(root, arch, below) {
    Object.assign(this, { root, arch, below });
    fs.mkdirSync(root, { recursive: true, mode: 0o755 });
  }

  has(name) {
    return fs.existsSync(path.join(this.root, name)) || Boolean(this.below?.has(name));
  }

  at(name) {
    const target = path.join(this.root, name);
    fs.mkdirSync(path.dirname(target), { recursive: true });
    return target;
  }

  copy(source, name, filter) {
    fs.cpSync(source, this.at(name), { recursive: true, dereference: true, filter });
  }

  link(target, name) {
    fs.symlinkSync(target, this.at(name));
  }

  /** A program of the system at `from`, to the same path here. */
  copyProgram(from, name) {
    const source = resolveIn(from, path.join(from, name));
    this.copy(source, name);
    this.copyLibraries(from, source);
  }

  /** What `file` is linked with, from the system at `from`. */
  copyLibraries(from, file) {
    const { names, folders } = linkage(file);
    const usual = ['/lib', '/usr/lib'].map((lib) => `${lib}/${TRIPLES[this.arch]}`);
    // A private library finds its neighbours through the program that loads both.
    const beside = path.dirname(path.relative(from, file));
    for (const name of names) {
      const places = [...folders, ...usual, beside].map((folder) =>
        path.resolve('/', folder, name),
      );
      if (places.some((each) => this.has(each))) continue;
      const found = places.find((each) => fs.existsSync(resolveIn(from, path.join(from, each))));
      if (!found) throw new Error(`${file} needs ${name}, which is not in ${from}.`);
      this.copyProgram(from, found);
    }
  }

  /** A package with those it depends on, where Node will look for them. */
  copyPackage(name, from = PROJECT) {
    let home = from;
    while (!fs.existsSync(path.join(home, 'node_modules', name))) {
      if (home === '/') throw new Error(`The rig needs the package ${name}: run "npm ci".`);
      home = path.dirname(home);
    }
    const folder = path.join(home, 'node_modules', name);
    const target = path.join('project', path.relative(PROJECT, folder));
    if (this.has(target)) return;
    const unneeded = /\.(map|md|ts|mts|cts|o|node)$|\/node_modules$/;
    this.copy(folder, target, (file) => !unneeded.test(file));
    const { dependencies = {} } = JSON.parse(fs.readFileSync(path.join(folder, 'package.json')));
    for (const dependency of Object.keys(dependencies)) this.copyPackage(dependency, folder);
  }

  /** Appends: Linux unpacks one archive after another. */
  pack(archive) {
    const output = fs.openSync(archive, 'a');
    const stdio = ['ignore', output, 'inherit'];
    execSync('find . | cpio --quiet -o -H newc -R 0:0', { cwd: this.root, stdio });
    fs.closeSync(output);
  }
}

module.exports = { PROJECT, Tree, TRIPLES };
