// Runs in a guest, and asks the service in dom0 for a lease.
const { json } = require('node:stream/consumers');

const ms = require('ms');
const { open } = require('xen-argo');

const { PORT } = require('./service');

async function main() {
  const argo = await open();
  try {
    const { name, lease } = await json(argo.connect({ domain: 0, port: PORT }));
    console.log(`${name} has a lease for ${ms(lease, { long: true })}`);
  } finally {
    await argo.close();
  }
}

main().catch((error) => {
  console.error(error.code);
  process.exitCode = 1;
});
