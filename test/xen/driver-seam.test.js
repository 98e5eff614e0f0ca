// Runs in dom0: the backends' suite, with the driver at either end and at both.
const { backendSuite } = require('../support/backend-suite');
const { world } = require('../support/world');
const { sharedGuest } = require('./driver-guests');

const open = async ({ openBackend }) => (await openBackend({ backend: 'driver' })).backend;

describe('the backend on the argo-linux driver', () => {
  let driver, rings;

  before(async () => {
    driver = { place: await sharedGuest('restricted'), open, isDriver: true };
    rings = { place: await world.here() };
  });

  describe('as the client of our rings', () => backendSuite(() => [driver, rings]));
  describe('as the server of our rings', () => backendSuite(() => [rings, driver]));
  describe('at both ends', () => backendSuite(() => [driver, driver]));
});
