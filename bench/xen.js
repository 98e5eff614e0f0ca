// npm run bench:xen [-- --only PATTERN] [--rounds N] [--seconds N]
const { findInputs } = require('../test/rig/inputs');
const { Machine } = require('../test/rig/machine');
const { describeMachine, readOptions } = require('./options');

async function main() {
  const options = readOptions(3);
  const inputs = findInputs();
  const missing = inputs.argoXen.missing ?? inputs.driver.missing;
  if (missing) throw new Error(`This needs a Xen with Argo and the argo-linux driver: ${missing}.`);
  const machine = new Machine(inputs);
  console.log(
    `Xen under QEMU with ${machine.accelerator}, Linux ${inputs.release}, ${describeMachine()}`,
  );
  await machine.run({
    xen: inputs.argoXen.file,
    // One CPU for dom0 and one for the guest, so that neither contender waits for Xen's scheduler.
    options: 'argo=1 dom0_max_vcpus=1 dom0_vcpus_pin',
    command: `node bench/xen-dom0.js ${btoa(JSON.stringify(options))} 2>&1`,
    limitMs: 3_600_000,
    onEvent: () => {},
    onText: console.log,
  });
}

main().catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
