export type { Bot } from './bot.js';
export { ManualClock } from './manual-clock.js';
export type { Party, TestNetwork } from './network.js';
export { nextPush, recordPushes } from './pushes.js';
export { simulate, type NodeOptions, type Simulation } from './simulation.js';
