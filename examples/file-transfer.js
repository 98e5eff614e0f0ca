// Moves a file with the four operations alone: no sockets.
//
//   node file-transfer.js receive DOMAIN PORT FILE
//   node file-transfer.js send DOMAIN PORT FILE
const fs = require('node:fs');
const { pipeline } = require('node:stream/promises');
const { setTimeout: sleep } = require('node:timers/promises');

const { open } = require('xen-argo');

const [DATA, END] = [1, 2];

/** @typedef {(argo: import('xen-argo').Argo, peer: import('xen-argo').Address, file: string) => Promise<void>} Role */

/** @type {Role} */
async function receive(argo, { domain, port }, file) {
  const ring = argo.registerRing({ port, partner: domain, size: 1 << 20 });
  async function* pieces() {
    for await (const { data, type } of ring) {
      if (type === END) return;
      yield data;
    }
  }
  await pipeline(pieces, fs.createWriteStream(file));
}

/** @type {Role} */
async function send(argo, to, file) {
  // Xen has no wake-up for a ring that is yet to come, and a send to it would go into Xen's log.
  while (!argo.notify([to])[0].exists) await sleep(50);
  /** @type {(type: number, data: Buffer) => Promise<void>} */
  const put = async (type, data) => {
    await argo.whenWritable({ ...to, spaceRequired: data.length });
    argo.sendv({ to, type, data });
  };
  for await (const piece of fs.createReadStream(file)) await put(DATA, piece);
  await put(END, Buffer.alloc(0));
}

async function main() {
  const [role, domain, port, file] = process.argv.slice(2);
  const act = role === 'send' ? send : role === 'receive' ? receive : undefined;
  if (!act) throw new Error('Usage: file-transfer.js send|receive DOMAIN PORT FILE');
  const argo = await open();
  await act(argo, { domain: Number(domain), port: Number(port) }, file);
  await argo.close();
}

main();
