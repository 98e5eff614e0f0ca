// A page's files in a folder of their own, as a reader would save them, and its commands.
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const ROOT = path.join(__dirname, '..', '..');
const read = (page) => fs.readFileSync(path.join(ROOT, page), 'utf8');

/** The text of each file that the page says to save, by name. */
function filesOf(page) {
  const saved = read(page).matchAll(/Save\s[\w\s]+\sas\s`(.+)`:\n\n```\w+\n([^]*?)```/g);
  return Object.fromEntries([...saved].map(([, name, text]) => [name, text]));
}

/** The text of each block in that language, in the whole page or directly under one heading. */
function blocksOf(page, language, heading) {
  const sections = read(page).split(/^##+ /m);
  const text = heading ? sections.find((each) => each.startsWith(`${heading}\n`)) : read(page);
  if (!text) throw new Error(`${page} has no heading "${heading}"`);
  const fenced = new RegExp(`\`\`\`${language}\n([^]*?)\n\`\`\``, 'g');
  return Array.from(text.matchAll(fenced), ([, block]) => block);
}

/** The lines of the `sh` blocks. */
function commandsOf(page, heading) {
  return blocksOf(page, 'sh', heading).flatMap((block) => block.split('\n'));
}

function saveFiles(page, folder) {
  for (const [name, text] of Object.entries(filesOf(page))) {
    fs.mkdirSync(path.dirname(path.join(folder, name)), { recursive: true });
    fs.writeFileSync(path.join(folder, name), text);
  }
}

/** Stands in for `npm install`, with this checkout and its mocha. */
function linkPackages(folder) {
  const links = {
    'xen-argo': ROOT,
    '.bin/xen-argo': path.join(ROOT, 'dist/cli/main.js'),
    '.bin/mocha': require.resolve('mocha/bin/mocha.js'),
  };
  fs.mkdirSync(path.join(folder, 'node_modules/.bin'), { recursive: true });
  for (const [name, to] of Object.entries(links)) {
    fs.symlinkSync(to, path.join(folder, 'node_modules', name));
  }
}

/** Runs a line that must succeed, and returns what it prints. */
function runLine(cwd, line, variables) {
  const env = { ...process.env, npm_config_update_notifier: 'false', ...variables };
  try {
    return execFileSync('sh', ['-c', `${line} 2>&1`], { cwd, env, encoding: 'utf8' });
  } catch (error) {
    throw new Error(`${line}\n${error.stdout}`, { cause: error });
  }
}

module.exports = { blocksOf, commandsOf, filesOf, linkPackages, ROOT, runLine, saveFiles };
