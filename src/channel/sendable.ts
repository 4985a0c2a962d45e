import type { input, output } from 'zod/v4/core';

/** What a sender may pass for a schema: its input, with the decoded value for any `z.codec()`. */
export type Sendable<Schema> = input<Schema> | Decoded<Schema>;

/** The input of a schema, but for codecs, where it is their output. */
type Decoded<Schema> = Schema extends { _zod: { def: infer Def } }
  ? Def extends { reverseTransform: (...args: never) => unknown }
    ? output<Schema>
    : Def extends { shape: infer Shape }
      ? SendableFields<input<Schema>, Shape>
      : Def extends { type: 'tuple'; items: infer Items }
        ? SendableFields<input<Schema>, Items>
        : Def extends { element: infer Item }
          ? readonly Sendable<Item>[]
          : Def extends { type: 'record'; valueType: infer Value }
            ? { [Key in keyof input<Schema>]: Sendable<Value> }
            : Def extends { type: 'map'; keyType: infer Key; valueType: infer Value }
              ? Map<Sendable<Key>, Sendable<Value>>
              : Def extends { type: 'set'; valueType: infer Item }
                ? Set<Sendable<Item>>
                : Def extends { options: readonly (infer Option)[] }
                  ? Decoded<Option>
                  : Def extends { innerType: infer Inner }
                    ? Decoded<Inner>
                    : never
  : never;

/** An object or a tuple whose fields are each {@link Sendable}. */
type SendableFields<Input, Shape> = {
  [Key in keyof Input]: Key extends keyof Shape ? Sendable<Shape[Key]> : Input[Key];
};
