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
type Collection = ArraySchema | MapSchema | SetSchema | CollectionSchema;

/** In a hidden place, such an object may be there only as the way to one of them, with no other field. */
type HoldsOthers<Owner> = [Extract<SentValue<Owner>, Schema | Collection>] extends [never] ? false : true;

/** The hidden collections of a room's state itself are always there. */
type IsOptional<Owner, Key extends keyof Owner, Place> =
  Has<Owner[Key], MayBeMissing> extends true
    ? [Place, NonNullable<Owner[Key]>] extends ['root', Collection]
      ? false
      : true
    : Place extends 'hidden'
      ? HoldsOthers<Owner>
      : false;

type FieldOf<Owner, Key extends keyof Owner, Place> =
  Has<Owner[Key], MayBeMissing> extends true
    ? ValueOf<Unmarked<Owner[Key]>, 'hidden'>
    : ValueOf<Owner[Key], Place extends 'root' ? 'public' : Place>;

type ObjectOf<Owner, Place> = {
  readonly [
    Key in keyof Owner as IsOptional<Owner, Key, Place> extends true ? never : SentKey<Owner, Key>
  ]: FieldOf<Owner, Key, Place>;
} & {
  readonly [
    Key in keyof Owner as IsOptional<Owner, Key, Place> extends true ? SentKey<Owner, Key> : never
  ]?: FieldOf<Owner, Key, Place>;
} & Schema;

/** Patches build on what the client has, so it must not change that. */
type Without<Method extends string> = { readonly [Name in Method]: never };
type ArrayChange =
  | 'clear'
  | 'copyWithin'
  | 'fill'
  | 'move'
  | 'pop'
  | 'push'
  | 'reverse'
  | 'shift'
  | 'shuffle'
  | 'sort'
  | 'splice'
  | 'unshift';

type ValueOf<Value, Place> = Value extends Schema
  ? ObjectOf<Value, Place>
  : Value extends ArraySchema<infer Item>
    ? ArraySchema<ValueOf<Item, Place>> & Without<ArrayChange>
    : Value extends MapSchema<infer Item, infer Key>
      ? MapSchema<ValueOf<Item, Place>, Key> & Without<'clear' | 'delete' | 'set'>
      : Value extends SetSchema<infer Item>
        ? SetSchema<ValueOf<Item, Place>> & Without<'add' | 'clear' | 'delete'> & NumberKeyed
        : Value extends CollectionSchema<infer Item>
          ? CollectionSchema<ValueOf<Item, Place>> & Without<'add' | 'clear' | 'delete'> & NumberKeyed
          : Value;

/**
 * What a client really has of a server's type: a `.view()` field may be `undefined`, and no field can be assigned. It takes the type of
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
          state: ValueOf<Server['~rooms'][Type]['state'], 'root'>;
        };
      };
    }
  : ValueOf<Server, 'public'>;
