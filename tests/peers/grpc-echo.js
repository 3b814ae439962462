// A gRPC backend that answers with the metadata it received, and a client that calls it through a gateway.

import { promisify } from 'node:util';

import grpc from '@grpc/grpc-js';

import { serve } from './control.js';

const { port, gatewayPort } = JSON.parse(process.argv[3]);

const encode = (value) => Buffer.from(JSON.stringify(value));
const decode = (bytes) => JSON.parse(bytes);
const service = {
  say: {
    path: '/test.Echo/Say',
    requestSerialize: encode,
    requestDeserialize: decode,
    responseSerialize: encode,
    responseDeserialize: decode,
  },
};

const server = new grpc.Server();
server.addService(service, {
  say: (call, respond) => respond(null, { said: call.request, metadata: call.metadata.toJSON() }),
});
await promisify(server.bindAsync.bind(server))(`127.0.0.1:${port}`, grpc.ServerCredentials.createInsecure());

const Echo = grpc.makeGenericClientConstructor(service, 'Echo');
const client = new Echo(`127.0.0.1:${gatewayPort}`, grpc.credentials.createInsecure(), { 'grpc.enable_http_proxy': 0 });

serve({
  /** Every call shares one channel. Gives the status's name, with the backend's answer if there is one. */
  say({ token, text }) {
    const metadata = new grpc.Metadata();
    metadata.set('authorization', `Bearer ${token}`);
    return new Promise((resolve) => {
      client.say(text, metadata, (error, answer) => resolve({ status: grpc.status[error?.code ?? 0], ...answer }));
    });
  },
});
