import { schema, t, type SchemaType } from '@colyseus/schema';

export const Runner = schema(
  {
    name: t.string(),
    hue: t.uint16(),
    bot: t.boolean(),
    away: t.boolean().default(false),
    x: t.float32(),
    y: t.float32(),
    score: t.uint16(),
    dashing: t.boolean().default(false),
    dazed: t.boolean().default(false),
    // Only a runner's own player is told, so that nobody knows whether a dash can come.
    canDash: t.boolean().default(true).view(),
  },
  'Runner',
);
export type Runner = SchemaType<typeof Runner>;

export const Fruit = schema({ x: t.uint16(), y: t.uint16(), worth: t.uint8() }, 'Fruit');
export type Fruit = SchemaType<typeof Fruit>;

export const Orchard = schema(
  {
    runners: t.map(Runner),
    fruits: t.map(Fruit),
    /** The server's own time, in ticks, which the page interpolates by. */
    tick: t.uint32(),
    secondsLeft: t.uint8(),
    /** Set between two rounds. */
    winner: t.string(),
  },
  'Orchard',
);
export type Orchard = SchemaType<typeof Orchard>;
