import { isIPv4 } from 'node:net';
import * as rules from '../runtime/option-checks.js';

/** Splits `host:port`, or `[::1]:port`. */
export function splitAddress(address: string): { host: string; port: number } | undefined {
  const [, bracketed, plain, port] = /^(?:\[([^\]]+)\]|([^:/\s]+)):(\d{1,5})$/.exec(address) ?? [];
  const host = bracketed ?? plain;
  return host && Number(port) <= 65535 ? { host, port: Number(port) } : undefined;
}

export function joinAddress(host: string, port: number): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

export function isLoopback(host: string): boolean {
  return (
    host === 'localhost' || host === '::1' || host === '[::1]' || (isIPv4(host) && host.startsWith('127.'))
  );
}

export const anAddress = rules.rule(
  'an address such as "10.0.0.5:3260"',
  (value) => typeof value === 'string' && splitAddress(value) !== undefined,
);
