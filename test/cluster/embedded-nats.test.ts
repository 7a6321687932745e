import { clusterCases } from './cases.js';

clusterCases('embedded', 'nats');
