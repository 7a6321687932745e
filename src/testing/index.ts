export type { Bot } from './bench-bot.js';
export { ManualClock } from './manual-clock.js';
export type { Party, TestNetwork } from './memory-network.js';
export { nextPush, recordPushes } from './push-helpers.js';
export { simulate, type NodeOptions, type Simulation } from './simulation.js';
