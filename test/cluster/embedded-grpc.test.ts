import { clusterCases } from './cases.js';

clusterCases('embedded', 'grpc');
