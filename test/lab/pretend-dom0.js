// In the place of QEMU: answers as dom0's supervisor would, if each domain had written out/result.txt.
const { serialize } = require('node:v8');
const { gzipSync } = require('node:zlib');

const { encode, readEvents } = require('../rig/lines');

const send = (message) => process.stdout.write(encode(message));
const names = ['dom0'];
const outputs = new Map();

function answer({ action, name, key = 0, id, args, stream }) {
  if (action === 'create') {
    send({ state: { key: names.push(name) - 1, name, status: 'running', isFull: true } });
  } else if (action === 'spawn') {
    const files = [['out/result.txt', 0o644, Buffer.from(names[key])]];
    if (args[0] === '/lab/collect.js') outputs.set(id, gzipSync(serialize(files)));
    return [0, null];
  } else if (stream === 'stdout') {
    const output = outputs.get(id);
    outputs.delete(id);
    return output?.toString('base64');
  }
}

readEvents(process.stdin, (request) => send({ call: request.call, value: answer(request) }));
send({ call: 0 });
