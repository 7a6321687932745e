// An ordinary gRPC server that knows nothing of Kumquat. It could be written in any language.
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import {
  Server,
  ServerCredentials,
  status,
  type ServiceDefinition,
  type handleUnaryCall,
} from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';

type Coins = { coins: number };

export async function startWallet(): Promise<{ address: string; stop(): void }> {
  const balances = new Map<string, number>();
  const change =
    (sign: number): handleUnaryCall<Coins, Coins> =>
    ({ metadata, request }, answer) => {
      const uid = decodeURIComponent(String(metadata.get('kumquat-uid')[0]));
      const coins = (balances.get(uid) ?? 100) + sign * request.coins;
      if (coins < 0) return answer({ code: status.FAILED_PRECONDITION, details: `${uid} has too few coins` });
      balances.set(uid, coins);
      answer(null, { coins });
    };

  const definitions = loadSync(fileURLToPath(new URL('wallet.proto', import.meta.url)), { defaults: true });
  const server = new Server();
  server.addService(definitions['wallet.Wallet'] as ServiceDefinition, {
    Spend: change(-1),
    Grant: change(1),
  });
  const port = await promisify(server.bindAsync.bind(server))(
    '127.0.0.1:0',
    ServerCredentials.createInsecure(),
  );
  return { address: `127.0.0.1:${port}`, stop: () => server.forceShutdown() };
}
