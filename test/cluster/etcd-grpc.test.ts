import { clusterCases } from './cases.js';

clusterCases('etcd', 'grpc');
