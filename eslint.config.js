const js = require('@eslint/js');
const globals = require('globals');
const typescript = require('typescript-eslint');

const imports = require('./scripts/lint-imports');

const BASE = ['abi', 'support', 'native', 'loop', 'domains'];
/** The contract and the choice, and none of the backends in the folders below them. */
const ANY_BACKEND = 'backends/*';
/** What is built into a file of its own reaches the library through its entry points. */
const FROM_OUTSIDE = ['*', 'abi', 'support'];

/** Each folder of lib/, and what it may import. See docs/internals/architecture.md. */
const LAYERS = {
  ...Object.fromEntries(BASE.map((layer, i) => [layer, BASE.slice(0, i)])),
  backends: [...BASE, 'daemon/wire'],
  'backends/rings/protocol': ['abi', 'support'],
  'backends/rings/hypervisor': [...BASE, ANY_BACKEND],
  inspect: [...BASE, 'backends', 'daemon/wire'],
  sockets: [...BASE, ANY_BACKEND, 'inspect'],
  daemon: [...BASE, ANY_BACKEND, 'inspect', 'sockets/partners'],
  'daemon/policy': BASE,
  api: [...BASE, 'backends', 'inspect', 'sockets'],
  register: [...BASE, ANY_BACKEND, 'sockets', '*'],
  lab: [...FROM_OUTSIDE, 'daemon/policy'],
  cli: [...FROM_OUTSIDE, 'lab', 'domains', 'daemon/policy', 'inspect/tools'],
  '*': [...BASE, 'backends', 'inspect', 'sockets', 'daemon', 'api', 'register'],
};

const TIMERS = ['setImmediate', 'setTimeout', 'setInterval'];
const ONE_SCHEDULER = 'Only lib/loop/scheduler.ts decides when anything runs.';

module.exports = typescript.config(
  { ignores: ['dist', 'build', 'build-cmake', 'prebuilds'] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: { eqeqeq: 'error', 'prefer-const': 'error' },
  },
  { files: ['**/*.js'], languageOptions: { sourceType: 'commonjs' } },
  { files: ['test/**', '**/*.test.{js,mjs}'], languageOptions: { globals: globals.mocha } },
  {
    files: ['lib/**/*.ts'],
    extends: [typescript.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: __dirname } },
    plugins: { imports },
    rules: {
      'imports/layers': ['error', LAYERS],
      'imports/no-cycle': 'error',
      'no-console': 'error',
      'no-restricted-syntax': [
        'error',
        {
          selector:
            'BinaryExpression[operator=instanceof][right.name=/^((Type|Range)?Error|Promise|Map|Set|\\w*Array(Buffer)?)$/]',
          message: 'This is false across realms, as under jest. Use node:util.types.',
        },
      ],
      // With noUncheckedIndexedAccess, every read of a typed array would need a check.
      '@typescript-eslint/no-non-null-assertion': 'off',
      // It is how an EventEmitter's events get their types.
      '@typescript-eslint/no-unsafe-declaration-merging': 'off',
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
    },
  },
  {
    files: ['lib/**/*.ts'],
    ignores: ['lib/cli/**', 'lib/lab/**', 'lib/native/event-source.ts'],
    rules: {
      // Fake timers replace each of these.
      'no-restricted-globals': [
        'error',
        ...[...TIMERS, 'queueMicrotask', 'performance'].map((name) => ({
          name,
          message: ONE_SCHEDULER,
        })),
      ],
      'no-restricted-properties': [
        'error',
        ...TIMERS.map((property) => ({ object: 'globalThis', property, message: ONE_SCHEDULER })),
        { object: 'process', property: 'nextTick', message: ONE_SCHEDULER },
      ],
      'no-restricted-imports': [
        'error',
        { patterns: [{ regex: '^(node:)?timers', message: ONE_SCHEDULER }] },
      ],
    },
  },
  {
    files: ['lib/abi/*.ts', 'lib/backends/rings/protocol/*.ts'],
    rules: { 'no-restricted-imports': ['error', { patterns: ['node:*'] }] },
  },
);
