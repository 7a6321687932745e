import { pino } from 'pino';
import { systemClock } from '../../src/runtime/clock.js';
import { resolveLimits } from '../../src/runtime/limits.js';
import { Runtime } from '../../src/runtime/runtime.js';
import { SECRET } from './backbone-options.js';

export function linkSettings(more = {}, clock = systemClock) {
  const runtime = new Runtime(clock, resolveLimits({ closeTimeoutMs: 500 }), pino({ level: 'silent' }));
  return {
    runtime,
    name: 'kumquat',
    secret: SECRET,
    tls: undefined,
    keepaliveMs: 3000,
    maxLinkBytes: 2 ** 26,
    ...more,
  };
}
