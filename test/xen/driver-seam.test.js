// Runs in dom0: the transports' suite, with the driver at either end and at both.
const { transportSuite } = require('../support/transport-suite');
const { world } = require('../support/world');
const { driverGuest } = require('./driver-guests');

const open = async ({ openTransport }) => (await openTransport({ backend: 'driver' })).transport;

describe('the transport on the argo-linux driver', () => {
  let driver, rings;

  before(async () => {
    driver = { place: await driverGuest('restricted', world.createDomain), open, isDriver: true };
    rings = { place: await world.here() };
  });
  after(() => driver?.place.destroy());

  describe('as the client of our rings', () => transportSuite(() => [driver, rings]));
  describe('as the server of our rings', () => transportSuite(() => [rings, driver]));
  describe('at both ends', () => transportSuite(() => [driver, driver]));
});
