const js = require('@eslint/js');
const globals = require('globals');
const typescript = require('typescript-eslint');

const imports = require('./scripts/lint-imports');

const BASE = ['abi', 'support', 'tuning'];
/** Whatever waits needs these, so they lie below the rest of lib/domain. */
const SCHEDULING = ['domain/scheduler', 'domain/lifetime'];
const ABOVE_BACKENDS = [...BASE, ...SCHEDULING, 'host', 'backends/contract'];
const A_BACKEND = [...ABOVE_BACKENDS, 'native', 'backends/shared'];
const A_TRANSPORT = [...ABOVE_BACKENDS, 'transports/contract', 'domain', 'protocol'];
const A_SOCKET = [...BASE, ...SCHEDULING, 'host', 'transports/contract', 'partners', 'inspect'];
/** What opening a handle takes. */
const CHOOSING = ['backends/options', 'backends/select', 'transports/open'];
const EVERYTHING = [
  ...[...A_BACKEND, 'backends', 'domain', 'transports'],
  ...['partners', 'stream', 'datagram', 'api', 'inspect'],
];

/** Each layer of lib/, and what it may import. See docs/architecture.md. */
const LAYERS = {
  abi: [],
  tuning: [],
  support: ['abi', 'tuning'],
  native: BASE,
  'domain/scheduler': [...BASE, 'native', 'domain/deadlines'],
  'domain/lifetime': [...BASE, 'native', 'domain/scheduler'],
  host: [...BASE, ...SCHEDULING, 'native'],
  backends: A_BACKEND,
  'backends/shared': A_BACKEND,
  'backends/software': A_BACKEND,
  'backends/xen': A_BACKEND,
  domain: [...ABOVE_BACKENDS, 'native/addon', 'native/load'],
  protocol: ['abi'],
  transports: [...A_TRANSPORT, ...CHOOSING],
  'transports/ring': A_TRANSPORT,
  'transports/device': [...A_TRANSPORT, ...A_BACKEND, 'backends/xen'],
  'transports/daemon': [...A_TRANSPORT, 'native'],
  'inspect/diagnosis': [...A_BACKEND, 'backends', 'transports'],
  inspect: [...A_SOCKET, 'native'],
  'inspect/tools': [...A_SOCKET, ...CHOOSING, 'native', 'transports/daemon'],
  partners: A_SOCKET,
  stream: A_SOCKET,
  'api/receiver': [...BASE, 'domain'],
  datagram: [...A_SOCKET, 'api/receiver'],
  api: [...A_SOCKET, ...CHOOSING, 'backends/contract', 'domain', 'stream', 'datagram'],
  index: EVERYTHING,
  testing: EVERYTHING,
  bundle: [...EVERYTHING, 'index', 'testing', 'register/preload', 'daemon'],
  cli: ['index', 'bundle', 'support/backoff', 'support/shares', 'support/text', 'support/settings'],
  daemon: [...A_TRANSPORT, ...CHOOSING, 'native', 'inspect', 'transports/daemon'],
  'daemon/policy': [...BASE, ...SCHEDULING, 'host'],
  'daemon/names': [...BASE, ...SCHEDULING, 'host', 'daemon/policy'],
  // For its types. Its code comes through the bundle.
  ...Object.fromEntries(
    ['cli/connections', 'cli/capture'].map((file) => [
      file,
      ['cli', 'index', 'bundle', 'support/settings', 'inspect/tools'],
    ]),
  ),
  'cli/policy': ['cli', 'bundle', 'host/match', 'support/settings', 'daemon/policy'],
  lab: [...BASE, 'testing'],
  'cli/lab': ['cli', 'lab', 'support/settings'],
  register: ['bundle', 'abi/address'],
  // These two are part of the library, which the rest of the preload loads on first use.
  'register/preload': [...A_SOCKET, ...CHOOSING, 'stream', 'register/handles', 'register/cluster'],
  'register/handles': [...BASE, 'stream'],
};

const TIMERS = ['setImmediate', 'setTimeout', 'setInterval'];
const ONE_SCHEDULER = 'Only lib/domain/scheduler.ts decides when anything runs.';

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
    files: ['lib/abi/*.ts', 'lib/protocol/*.ts'],
    rules: { 'no-restricted-imports': ['error', { patterns: ['node:*'] }] },
  },
);
