// Compares the public API with the reports in api/. With --update, rewrites them.
const os = require('node:os');
const path = require('node:path');

const { Extractor, ExtractorConfig } = require('@microsoft/api-extractor');

const root = path.join(__dirname, '..');
const ENTRIES = { 'xen-argo': 'index', abi: 'abi/index', testing: 'testing', lab: 'lab/index' };

for (const [name, file] of Object.entries(ENTRIES)) {
  const config = ExtractorConfig.prepare({
    packageJsonFullPath: path.join(root, 'package.json'),
    configObject: {
      projectFolder: root,
      mainEntryPointFilePath: path.join(root, 'dist', `${file}.d.ts`),
      compiler: { tsconfigFilePath: path.join(root, 'tsconfig.json') },
      newlineKind: 'lf',
      apiReport: {
        enabled: true,
        reportFileName: name,
        reportFolder: path.join(root, 'api'),
        reportTempFolder: os.tmpdir(),
        // testing returns the main entry's types, which have their own report.
        includeForgottenExports: name !== 'testing',
      },
    },
  });
  const localBuild = process.argv.includes('--update');
  if (!Extractor.invoke(config, { localBuild, printApiReportDiff: true }).succeeded) {
    console.error(`If the change to ${name} breaks no program: npm run api -- --update`);
    process.exitCode = 1;
  }
}
