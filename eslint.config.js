const js = require('@eslint/js');
const globals = require('globals');
const typescript = require('typescript-eslint');

/** Each layer of lib/, and what it may not import. See docs/architecture.md. */
const ABOVE_BACKENDS = ['**/domain/*', '**/sockets/**', '**/cli/*'];
const ONE_BACKEND = ['**/backends/*/*', '**/native/*'];
const FORBIDDEN = {
  abi: ['../*', 'node:*'],
  native: [...ABOVE_BACKENDS, '**/backends/**'],
  backends: ABOVE_BACKENDS,
  'backends/shared': [...ABOVE_BACKENDS, '../xen/*', '../software/*'],
  'backends/xen': [...ABOVE_BACKENDS, '../software/*'],
  'backends/software': [...ABOVE_BACKENDS, '../xen/*'],
  domain: [...ONE_BACKEND, '**/sockets/**', '**/cli/*'],
  sockets: [...ONE_BACKEND, '**/cli/*'],
  cli: ['../*/**', '!../support/settings', '../testing'],
};

const layers = Object.entries(FORBIDDEN).map(([layer, group]) => ({
  files: [`lib/${layer}/**/*.ts`],
  rules: {
    'no-restricted-imports': [
      'error',
      { patterns: [{ group, message: 'A layer imports only those below it.' }] },
    ],
  },
}));

module.exports = typescript.config(
  { ignores: ['dist', 'build', 'build-cmake', 'prebuilds'] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: { eqeqeq: 'error', 'prefer-const': 'error' },
  },
  { files: ['**/*.js'], languageOptions: { sourceType: 'commonjs' } },
  { files: ['test/**', '**/*.test.js'], languageOptions: { globals: globals.mocha } },
  {
    files: ['lib/**/*.ts'],
    extends: [typescript.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: __dirname } },
    rules: {
      'no-console': 'error',
      // With noUncheckedIndexedAccess, every read of a typed array would need a check.
      '@typescript-eslint/no-non-null-assertion': 'off',
      // It is how an EventEmitter's events get their types.
      '@typescript-eslint/no-unsafe-declaration-merging': 'off',
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
    },
  },
  ...layers,
);
