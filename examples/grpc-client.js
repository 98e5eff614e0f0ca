// Calls grpc-server.js. It knows nothing of Argo.
//
//   node grpc-client.js HOST:PORT NAME...
const grpc = require('@grpc/grpc-js');
const { loadSync } = require('@grpc/proto-loader');

const { Greeter } = grpc.loadPackageDefinition(loadSync(`${__dirname}/greeter.proto`));

const [target, ...names] = process.argv.slice(2);
const client = new Greeter(target, grpc.credentials.createInsecure());
client
  .greet({ names })
  .on('data', ({ text }) => console.log(text))
  .on('end', () => client.close());
