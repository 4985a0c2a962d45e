import * as z from 'zod/mini';

/** The `game_id` that makes a game. */
export const NEW_GAME = 'new';
const MAX_NAME_LENGTH = 32;
const MAX_ID_LENGTH = 64;

type Text = z.ZodMiniString<string>;
type Tagged<Tag extends string, Name extends string, Shape = unknown> = z.ZodMiniObject<
  Record<Tag, z.ZodMiniLiteral<Name>> & Shape
>;
type Event<Name extends string, Shape> = Tagged<'event_name', Name, Shape>;
type Seat = { game_id: Text; username: Text };
type Secret = { secret: z.ZodMiniOptional<Text> };
type Players = z.ZodMiniArray<z.ZodMiniObject<{ socket_id: Text; username: Text }>>;

export type TargetSchema = z.ZodMiniDiscriminatedUnion<
  [
    Tagged<'type', 'sender'>,
    Tagged<'type', 'server'>,
    Tagged<'type', 'socket', { socket_id: Text }>,
    Tagged<'type', 'game', { game_id: Text }>,
  ],
  'type'
>;

export type StandardToServer = [
  Event<'join', Seat & Secret>,
  Event<'leave', { game_id: z.ZodMiniOptional<Text>; username: z.ZodMiniOptional<Text> }>,
];

export type StandardToClient = [
  Event<'join', Seat & Secret & { players: z.ZodMiniOptional<Players> }>,
  Event<'leave', Seat>,
  Event<'error', { reason: Text }>,
  Event<'kick', { reason: Text }>,
];

/** Where an event is from or to: the sender of what it answers, the server, one socket or one game. */
export type GameTarget = z.output<TargetSchema>;

/** The schemas that every game has. They are built on demand, so that importing costs nothing. */
export function standardSchemas(): {
  target: TargetSchema;
  toServer: StandardToServer;
  toClient: StandardToClient;
} {
  // zod/mini has no messages of its own.
  const text = (max: number): Text => {
    const expected = `Expected 1 to ${max} characters`;
    return z.string(expected).check(z.minLength(1, expected), z.maxLength(max, expected));
  };
  const id = text(MAX_ID_LENGTH);
  const username = text(MAX_NAME_LENGTH).check(
    z.regex(/^(?!\s)[^\p{Cc}\p{Zl}\p{Zp}]*(?<!\s)$/u, 'Expected one line with no space around it'),
  );
  const join = { event_name: z.literal('join'), game_id: id, username, secret: z.optional(id) };
  const players = z.optional(z.array(z.object({ socket_id: id, username })));
  const leave = z.literal('leave');
  return {
    target: z.discriminatedUnion('type', [
      z.object({ type: z.literal('sender') }),
      z.object({ type: z.literal('server') }),
      z.object({ type: z.literal('socket'), socket_id: id }),
      z.object({ type: z.literal('game'), game_id: id }),
    ]),
    toServer: [
      z.object(join),
      z.object({ event_name: leave, game_id: z.optional(id), username: z.optional(username) }),
    ],
    toClient: [
      z.object({ ...join, players }),
      z.object({ event_name: leave, game_id: id, username }),
      z.object({ event_name: z.literal('error'), reason: z.string() }),
      z.object({ event_name: z.literal('kick'), reason: z.string() }),
    ],
  };
}
