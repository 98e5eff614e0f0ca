// Runs in dom0. It tells each guest its name, and how long its lease is.
const { once } = require('node:events');

const ms = require('ms');

exports.PORT = 7000;

exports.startService = async (argo) => {
  const server = argo.createServer(async (stream) => {
    stream.on('error', () => {});
    const guest = (await argo.domains()).find(({ domain }) => domain === stream.remoteDomain);
    stream.resume().end(JSON.stringify({ name: guest?.name, lease: ms('1h') }));
  });
  await once(server.listen({ port: exports.PORT, partner: 'each' }), 'listening');
  return server;
};
