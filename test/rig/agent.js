// Runs in a guest, and starts processes there for dom0. Its only channel is the console.
const { spawn } = require('node:child_process');
const fs = require('node:fs');

const { encode, readEvents } = require('./lines');

const children = new Map();
/** What waits while the guest is saved and restored, which loses whatever is on the console. */
let held;

function send(event) {
  if (held) held.push(event);
  else process.stdout.write(encode(event));
}

function setHushed(hushed) {
  const events = held ?? [];
  held = hushed ? events : undefined;
  process.stdout.write(encode({ hushed }));
  if (!hushed) events.forEach(send);
}

function start({ id, command, args, env, uid, gid }) {
  const child = spawn(command, args, { env: { ...process.env, ...env }, uid, gid });
  children.set(id, child);
  for (const stream of ['stdout', 'stderr']) {
    child[stream].on('data', (data) => send({ id, stream, data: data.toString('base64') }));
  }
  child.stdin.on('error', () => {});
  child.on('error', (error) => send({ id, stream: 'stderr', data: btoa(error.message) }));
  child.on('close', (code, signal) => {
    children.delete(id);
    send({ id, code, signal });
  });
}

readEvents(fs.createReadStream('', { fd: 0 }), (request) => {
  const child = children.get(request.id);
  if ('hush' in request) setHushed(request.hush);
  else if (request.command) start(request);
  else if (request.signal) child?.kill(request.signal);
  else if (request.data) child?.stdin.write(Buffer.from(request.data, 'base64'));
  else child?.stdin.end();
});
send({ alive: true });
setInterval(send, 5000, { alive: true });
