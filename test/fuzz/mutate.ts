import { PacketDecoder, bodyOf, encodePacket } from 'kumquat/codec';
import { expect, test } from 'vitest';
import { seeded } from '../support/chaos-proxy.js';

const SECONDS = Number(process.env.FUZZ_SECONDS ?? 0);

class Dice {
  constructor(private readonly random: () => number) {}

  /** A whole number from 0 to just under `count`. */
  below = (count: number) => Math.floor(this.random() * count);
  oneIn = (count: number) => this.below(count) === 0;
  pick = <T>(items: readonly T[]) => items[this.below(items.length)]!;
  bytes = (length: number) => Buffer.from(Array.from({ length }, () => this.below(256)));
}

/**
 * Runs `attempt` with the seeds from 1 to `cases`, or for FUZZ_SECONDS from a seed that the clock gives. FUZZ_SEED sets
 * the first. `setUp` returns `attempt`, which puts its inputs in `trail`, to be shown if it fails.
 */
export function fuzz(name: string, cases: number, setUp: () => any) {
  test(name, { timeout: (SECONDS + 120) * 1000 }, async () => {
    const attempt = await setUp();
    const first = Number(process.env.FUZZ_SEED ?? (SECONDS ? Date.now() % 2 ** 30 : 1));
    const end = performance.now() + SECONDS * 1000;
    let [seed, withInput] = [first, 0];
    for (; SECONDS ? performance.now() < end : seed < first + cases; seed++) {
      const trail: Uint8Array[] = [];
      try {
        const result = attempt(new Dice(seeded(Math.imul(seed, 0x2c1b3c6d))), trail);
        if (result || seed % 10_000 === 0) await (result ?? new Promise(setImmediate));
      } catch (cause) {
        const inputs = trail
          .slice(-8)
          .map((bytes) => JSON.stringify(Buffer.from(bytes).toString('latin1', 0, 600)));
        throw new Error(`With FUZZ_SEED=${seed}, after:\n${inputs.join('\n')}`, { cause });
      }
      if (trail.length > 0) withInput++;
    }
    expect(withInput, 'cases that tried an input').toBeGreaterThan((seed - first) / 4);
    if (SECONDS) console.log(`${name}: ${seed - first} cases from seed ${first}, in ${SECONDS} s`);
  });
}

const EDGES = [0, 1, 2, 3, 4, 5, 0x10, 0x20, 0x40, 0x7e, 0x7f, 0x80, 0xc0, 0xfe, 0xff];

export function mutateBytes(dice: Dice, original: Uint8Array): Buffer {
  const bytes = Buffer.from(original);
  const at = dice.below(dice.oneIn(2) ? Math.min(bytes.length, 12) : bytes.length);
  const splice = (removed, added) =>
    Buffer.concat([bytes.subarray(0, at), added, bytes.subarray(at + removed)]);
  const changed = dice.pick([
    () => splice(1, Buffer.of((bytes[at] ?? 0) ^ (1 << dice.below(8)))),
    () => splice(1, Buffer.of(dice.pick(EDGES))),
    () => splice(dice.below(3), dice.bytes(dice.below(9))),
    () => splice(dice.below(2), Buffer.alloc(dice.below(10), 0xff)),
    () => splice(dice.below(bytes.length), Buffer.alloc(0)),
    () => splice(0, bytes.subarray(dice.below(bytes.length))),
    () => bytes.subarray(0, at),
  ])();
  return dice.oneIn(3) ? mutateBytes(dice, changed) : changed;
}

const ODD_NUMBERS = [0, -1, 1.5, 2 ** 31, 2 ** 53, 1e308];
const ODD_TEXTS = ['', '__proto__', 'constructor', '\ud800', 'x'.repeat(300)];
const ODD_OBJECTS = [[], [null], [[]], {}, { length: 1e9 }, { toString: 1, valueOf: 1 }];
const ODD = [null, true, false, ...ODD_NUMBERS, ...ODD_TEXTS, ...ODD_OBJECTS];

function mutateValue(dice: Dice, value: any): unknown {
  const keys = typeof value === 'object' && value ? Object.keys(value) : [];
  if (keys.length === 0 || dice.oneIn(8))
    return typeof value === 'number' && dice.oneIn(2) ? value + dice.below(5) - 2 : dice.pick(ODD);
  const key = dice.pick(keys);
  return Object.assign(value, { [key]: dice.oneIn(8) ? undefined : mutateValue(dice, value[key]) });
}

/** Changes a value in the JSON that `body` ends with, if it does, and mends a length that comes before that. */
function mutateJson(dice: Dice, body: Buffer): Buffer | undefined {
  for (let at = 0; at < Math.min(body.length, 80); at++) {
    if (body[at] !== 0x7b && body[at] !== 0x5b) continue;
    let value;
    try {
      value = JSON.parse(body.toString('utf8', at));
    } catch {
      continue;
    }
    const text = Buffer.from(JSON.stringify(mutateValue(dice, value)));
    const lengthOf = (count) => Buffer.from(count < 128 ? [count] : [(count & 127) | 128, count >> 7]);
    const old = lengthOf(body.length - at);
    const counted = at >= old.length && body.subarray(at - old.length, at).equals(old);
    return Buffer.concat(
      counted
        ? [body.subarray(0, at - old.length), lengthOf(text.length), text]
        : [body.subarray(0, at), text],
    );
  }
  return undefined;
}

export const mutateBody = (dice: Dice, body: Uint8Array) =>
  (dice.oneIn(3) ? undefined : mutateJson(dice, Buffer.from(body))) ?? mutateBytes(dice, body);

/** Mostly keeps the framing whole, so that the change reaches the parsers behind it. */
export function mutatePackets(dice: Dice, bytes: Uint8Array): Buffer {
  const decoder = new PacketDecoder();
  const packets: { type: any; body: Uint8Array }[] = [];
  decoder.push(bytes);
  try {
    for (let packet; (packet = decoder.next());) packets.push({ type: packet.type, body: bodyOf(packet) });
  } catch {
    return mutateBytes(dice, bytes);
  }
  if (packets.length === 0 || dice.oneIn(10)) return mutateBytes(dice, bytes);
  const chosen = dice.pick(packets);
  if (dice.oneIn(12)) packets.push(chosen);
  else if (dice.oneIn(11)) chosen.type = 1 + dice.below(5);
  else chosen.body = mutateBody(dice, chosen.body);
  return Buffer.concat(packets.map(({ type, body }) => encodePacket(type, body)));
}

export function cutUp(dice: Dice, bytes: Uint8Array): Uint8Array[] {
  const at = 1 + dice.below(Math.ceil(bytes.length * 1.5));
  return at >= bytes.length ? [bytes] : [bytes.subarray(0, at), ...cutUp(dice, bytes.subarray(at))];
}
