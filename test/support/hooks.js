// Loaded by mocha before any test file.
const { world } = require('./world');

exports.mochaHooks = {
  afterEach: () => world.cleanUp(),
  afterAll: () => world.close(),
};
