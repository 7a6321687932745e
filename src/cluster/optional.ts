import type * as Grpc from '@grpc/grpc-js';
import type * as Nats from '@nats-io/transport-node';
import type * as Etcd from 'etcd3';

/** Loads an optional peer dependency, or says how to install it. */
async function optional<T>(name: string, load: () => Promise<T>): Promise<T> {
  try {
    return await load();
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException).code !== 'ERR_MODULE_NOT_FOUND') throw cause;
    throw new Error(`This needs a package that is not installed. Run: npm install ${name}`, { cause });
  }
}

export const loadGrpc = (): Promise<typeof Grpc> => optional('@grpc/grpc-js', () => import('@grpc/grpc-js'));
export const loadEtcd = (): Promise<typeof Etcd> => optional('etcd3', () => import('etcd3'));
export const loadNats = (): Promise<typeof Nats> =>
  optional('@nats-io/transport-node@3.3', () => import('@nats-io/transport-node'));
