import * as z from 'zod/mini';
import type { $ZodType, $ZodTypeDiscriminable } from 'zod/v4/core';
import { defineChannel, type Channel, type RequestSchemas } from '../channel/contract.js';
import type { StreamSchemas } from '../channel/stream.js';
import { failure } from '../core/errors.js';
import { quote } from '../core/text.js';
import { assertParts, tagsOf } from '../core/zod.js';
import {
  standardSchemas,
  type StandardToClient,
  type StandardToServer,
  type TargetSchema,
} from './standard-events.js';

/** An object schema with a literal `event_name`, from `zod` or `zod/mini`. */
export type GameEventSchema = $ZodTypeDiscriminable & $ZodType<{ event_name: string }>;

type Events<Schemas extends readonly $ZodType[]> = z.ZodMiniDiscriminatedUnion<
  Schemas,
  'event_name'
>;

/** The channel of a game. Clients send bare events, and receive `{ from, to, event }`. */
export interface Game<
  ToClient extends GameEventSchema = GameEventSchema,
  ToServer extends GameEventSchema = GameEventSchema,
  Requests extends RequestSchemas = Record<never, never>,
  Streams extends StreamSchemas = Record<never, never>,
> extends Channel<
  z.ZodMiniObject<{
    from: TargetSchema;
    to: TargetSchema;
    event: Events<(StandardToClient[number] | ToClient)[]>;
  }>,
  Events<(StandardToServer[number] | ToServer)[]>,
  Requests,
  Streams
> {
  /** The game's own events, as they were given. */
  readonly events: {
    readonly toClient: readonly ToClient[];
    readonly toServer: readonly ToServer[];
  };
}

const STANDARD_NAMES = ['join', 'leave', 'error', 'kick'];

/** Adds the standard events to a game's own. Throws `INVALID` if a name is missing or used twice. */
export function defineGame<
  ToClient extends GameEventSchema,
  ToServer extends GameEventSchema,
  Requests extends RequestSchemas = Record<never, never>,
  Streams extends StreamSchemas = Record<never, never>,
>(game: {
  /** What the rules send or relay. */
  readonly toClient: readonly ToClient[];
  /** The moves that players send. */
  readonly toServer: readonly ToServer[];
  /** What any client may ask, as on a channel. It needs no seat. */
  readonly requests?: Requests | undefined;
  /** What any client may watch, as on a channel. It needs no seat. */
  readonly streams?: Streams | undefined;
}): Game<ToClient, ToServer, Requests, Streams> {
  const { requests, streams, ...events } = game;
  checkNames(events.toClient, 'toClient');
  checkNames(events.toServer, 'toServer');
  const { target, toClient, toServer } = standardSchemas();
  const event = eventUnion([...toClient, ...events.toClient]);
  const channel = defineChannel({
    toClient: z.object({ from: target, to: target, event }),
    toServer: eventUnion([...toServer, ...events.toServer]),
    requests,
    streams,
  });
  return { ...channel, events };
}

export function eventUnion<Schema extends GameEventSchema>(
  schemas: readonly Schema[],
): Events<Schema[]> {
  const error = 'Expected an object with the event_name of an event of this game';
  return z.discriminatedUnion('event_name', schemas as [Schema, ...Schema[]], { error });
}

function checkNames(schemas: readonly GameEventSchema[], side: string): void {
  const taken = new Set<unknown>(STANDARD_NAMES);
  schemas.forEach((schema, index) => {
    assertParts(schema, `${side}[${index}]`);
    const names = tagsOf(schema, 'event_name');
    if (!names?.size) throw failure('INVALID', `${side}[${index}] needs a literal event_name.`);
    for (const name of names) {
      if (taken.has(name))
        throw failure('INVALID', `${side}[${index}]: the name ${quote(String(name))} is taken.`);
      taken.add(name);
    }
  });
}
