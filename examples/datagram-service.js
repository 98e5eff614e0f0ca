// Answers each datagram with its text in capitals. Try it with: xen-argo cat -u -q 1 -d 0 -p 7000
//
//   node datagram-service.js DOMAIN...
const { open } = require('xen-argo');

open().then((argo) => {
  const socket = argo.createSocket({ port: 7000, partner: process.argv.slice(2).map(Number) });
  socket.on('message', (data, from) => {
    // Not awaited: a caller that does not read its answers must not hold up the others.
    socket.send(data.toString().toUpperCase(), from).catch((error) => console.error(error.message));
  });
});
