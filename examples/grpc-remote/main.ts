// Players may call Spend on a gRPC server. Grant is not listed, so they cannot reach it.
import { createApp } from 'kumquat';
import { connect, type GameError } from 'kumquat/client';
import { GrpcRemote } from 'kumquat/cluster';
import { startWallet } from './wallet-server.js';

const server = await startWallet();
const wallet = new GrpcRemote({
  proto: new URL('wallet.proto', import.meta.url),
  service: 'wallet.Wallet',
  methods: ['Spend'],
  servers: [server.address],
  auth: true,
});
const app = createApp({
  components: { wallet },
  handshake: (session) => session.bind('ada'),
  logger: 'error',
});

const client = await connect((await app.listen({ port: 0 })).url);
for (const route of ['wallet.Spend', 'wallet.Spend', 'wallet.Grant']) {
  const outcome = await client
    .request(route, { coins: 70 })
    .then(JSON.stringify, ({ code, message }: GameError) => `${code}: ${message}`);
  console.log(`${route} → ${outcome}`);
}

await client.close();
await app.stop();
server.stop();
