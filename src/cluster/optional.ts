import type * as Grpc from '@grpc/grpc-js';
import type * as Nats from '@nats-io/transport-node';
import type * as Etcd from 'etcd3';
import { optional } from '../runtime/optional-dependency.js';

export const loadGrpc = (): Promise<typeof Grpc> => optional('@grpc/grpc-js', () => import('@grpc/grpc-js'));
export const loadEtcd = (): Promise<typeof Etcd> => optional('etcd3', () => import('etcd3'));
export const loadNats = (): Promise<typeof Nats> =>
  optional('@nats-io/transport-node@3.3', () => import('@nats-io/transport-node'));
