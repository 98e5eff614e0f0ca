// A gRPC server that knows nothing of Argo. docs/service.md moves it there.
const grpc = require('@grpc/grpc-js');
const { loadSync } = require('@grpc/proto-loader');

const { Greeter } = grpc.loadPackageDefinition(loadSync(`${__dirname}/greeter.proto`));

const server = new grpc.Server();
server.addService(Greeter.service, {
  greet(call) {
    const caller = call.getPeer();
    for (const name of call.request.names ?? [])
      call.write({ text: `hello, ${name} at ${caller}` });
    call.end();
  },
});
server.bindAsync('127.0.0.1:50051', grpc.ServerCredentials.createInsecure(), (error, port) => {
  if (error) throw error;
  console.log(`listening on port ${port}`);
});
