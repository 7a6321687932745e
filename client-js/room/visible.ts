// `kumquat/client/visible` has only types. A state's type does not say which fields are hidden, so this module makes
// `.view()` leave a mark on the type of its field. It is an entry of its own, so that only a program that asks sees that.
import type { ArraySchema, CollectionSchema, MapSchema, Schema, SetSchema } from '@colyseus/schema';
import type { AnyRooms, NumberKeyed } from './types.js';

// A plain value can be assigned to a marked type, and a marked one to a plain type.
interface MayBeMissing {
  readonly '~mayBeMissing'?: true;
}
interface NeverSent {
  readonly '~neverSent'?: true;
}

type Marked<Value, Mark> = Value extends undefined ? Value : Value & Mark;
type Has<Value, Mark> = keyof Mark extends keyof NonNullable<Value>
  ? unknown extends Value
    ? false
    : true
  : false;
type Unmarked<Value> = Value extends infer Plain & MayBeMissing ? Plain : Value;

declare module '@colyseus/schema' {
  interface FieldBuilder<T, HasDefault extends boolean, IsOptional extends boolean> {
    view(tag?: number): FieldBuilder<Marked<T, MayBeMissing>, HasDefault, IsOptional>;
    patchOnly(): FieldBuilder<Marked<T, MayBeMissing>, HasDefault, IsOptional>;
    noSync(): FieldBuilder<Marked<T, NeverSent>, HasDefault, IsOptional>;
  }
}

/** A client's objects have neither the methods of the game's classes nor the fields that are not sent. */
type SentKey<Owner, Key extends keyof Owner> = Key extends keyof Schema | keyof MayBeMissing
  ? never
  : Owner[Key] extends (...parameters: never) => unknown
    ? never
    : Has<Owner[Key], NeverSent> extends true
      ? never
      : Key;

type SentValue<Owner> = {
  [Key in keyof Owner]-?: Key extends SentKey<Owner, Key> ? Owner[Key] : never;
}[keyof Owner];
type Reference = Schema | ArraySchema | MapSchema | SetSchema | CollectionSchema;

/** In a hidden place, an object that holds others may be there only as the way to one of them, with no other field. */
type MayBeBare<Owner, InHidden> = [Extract<SentValue<Owner>, Reference>] extends [never] ? false : InHidden;

type IsOptional<Owner, Key extends keyof Owner, InHidden> =
  Has<Owner[Key], MayBeMissing> extends true ? true : MayBeBare<Owner, InHidden>;

type FieldOf<Owner, Key extends keyof Owner, InHidden> =
  Has<Owner[Key], MayBeMissing> extends true
    ? ValueOf<Unmarked<Owner[Key]>, true>
    : ValueOf<Owner[Key], InHidden>;

type ObjectOf<Owner, InHidden> = {
  [
    Key in keyof Owner as IsOptional<Owner, Key, InHidden> extends true ? never : SentKey<Owner, Key>
  ]: FieldOf<Owner, Key, InHidden>;
} & {
  [
    Key in keyof Owner as IsOptional<Owner, Key, InHidden> extends true ? SentKey<Owner, Key> : never
  ]?: FieldOf<Owner, Key, InHidden>;
} & Schema;

type ValueOf<Value, InHidden> = Value extends Schema
  ? ObjectOf<Value, InHidden>
  : Value extends ArraySchema<infer Item>
    ? ArraySchema<ValueOf<Item, InHidden>>
    : Value extends MapSchema<infer Item, infer Key>
      ? MapSchema<ValueOf<Item, InHidden>, Key>
      : Value extends SetSchema<infer Item>
        ? SetSchema<ValueOf<Item, InHidden>> & NumberKeyed
        : Value extends CollectionSchema<infer Item>
          ? CollectionSchema<ValueOf<Item, InHidden>> & NumberKeyed
          : Value;

/**
 * What a client really has of a server's type: a `.view()` field may be `undefined`. It takes the type of
 * `rooms(…)`, or that of any object in a state.
 *
 * @example const lobby = matchmaker<Visible<typeof game>>(client, { sync: schemaSync });
 * @example function draw(runner: Visible<Runner>) {}
 */
export type Visible<Server> = Server extends AnyRooms
  ? {
      readonly '~rooms': {
        [Type in keyof Server['~rooms']]: {
          routes: Server['~rooms'][Type]['routes'];
          pushes: Server['~rooms'][Type]['pushes'];
          options: Server['~rooms'][Type]['options'];
          state: ValueOf<Server['~rooms'][Type]['state'], false>;
        };
      };
    }
  : ValueOf<Server, false>;
