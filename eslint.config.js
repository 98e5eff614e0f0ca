const js = require('@eslint/js');
const globals = require('globals');
const typescript = require('typescript-eslint');

const imports = require('./scripts/lint-imports');

const BASE = ['abi', 'support'];
const ABOVE_BACKENDS = [...BASE, 'host', 'backends/contract'];
const A_BACKEND = [...ABOVE_BACKENDS, 'native', 'backends/shared', 'backends/spinner'];
const A_TRANSPORT = [...ABOVE_BACKENDS, 'transports/contract', 'domain'];
/** What opening a handle takes. */
const CHOOSING = ['backends/options', 'backends/select', 'transports/choice', 'transports/select'];
const EVERYTHING = [...A_BACKEND, 'backends', 'domain', 'transports', 'diagnosis', 'sockets'];

/** Each layer of lib/, and what it may import. See docs/architecture.md. */
const LAYERS = {
  abi: [],
  support: ['abi'],
  native: BASE,
  host: [...BASE, 'native'],
  backends: A_BACKEND,
  'backends/shared': A_BACKEND,
  'backends/software': A_BACKEND,
  'backends/xen': A_BACKEND,
  domain: [...ABOVE_BACKENDS, 'backends/spinner', 'native/receive-buffer'],
  protocol: ['abi'],
  transports: [...A_TRANSPORT, ...CHOOSING],
  'transports/ring': [...A_TRANSPORT, 'protocol', 'native/receive-buffer'],
  'transports/device': [...A_TRANSPORT, ...A_BACKEND, 'backends/xen'],
  diagnosis: [...A_BACKEND, 'backends', 'transports'],
  sockets: [...A_TRANSPORT, ...CHOOSING],
  'sockets/stream': [...BASE, 'host', 'transports/contract', 'sockets'],
  index: EVERYTHING,
  testing: EVERYTHING,
  bundle: [...EVERYTHING, 'index', 'testing'],
  cli: ['index', 'bundle', 'support/settings'],
  register: ['bundle', 'abi/address'],
};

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
    files: ['lib/abi/*.ts', 'lib/protocol/*.ts'],
    rules: { 'no-restricted-imports': ['error', { patterns: ['node:*'] }] },
  },
);
