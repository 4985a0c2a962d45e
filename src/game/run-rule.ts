import type { $ZodType } from 'zod/v4/core';
import { failure } from '../core/errors.js';
import { isStrayPromise } from '../core/stray-promise.js';
import { notPromised, validate } from '../core/validate.js';
import { SERVER, targetOf, type Envelope } from './dispatcher.js';
import type { AnyRoom, Player } from './rules.js';

/** What a rule asked for. None of it has happened until the game server commits it. */
export interface Outcome {
  readonly state: unknown;
  readonly envelopes: readonly Envelope[];
  readonly kicks: ReadonlyMap<string, string>;
}

/** What a rule is run on. */
export interface RoomSnapshot {
  readonly id: string;
  readonly state: unknown;
  readonly players: readonly Player[];
  /** The player in whose name `relay` sends. */
  readonly actingPlayer: Player | undefined;
}

/** Runs a rule on a copy of a game. If it throws, or sends an invalid event, there is no outcome. */
export function runRule(
  snapshot: RoomSnapshot,
  events: $ZodType,
  rule: (room: AnyRoom) => unknown,
): Outcome {
  const { id, players, actingPlayer } = snapshot;
  const envelopes: Envelope[] = [];
  const kicks = new Map<string, string>();
  let isOver = false;

  const check = (player: Player | undefined): void => {
    if (isOver) throw failure('CLOSED', 'The rule has returned. Use update() to act later.');
    if (player && !players.some((seated) => seated.id === player.id))
      throw failure('INVALID', 'That player is not in this game.');
  };
  const add = (from: Envelope['from'], event: unknown, to: Player | undefined): void => {
    check(to);
    // The event may share parts with the state, which the rule can still change.
    const copy = structuredClone(notPromised('event', event));
    validate(events, copy, 'event', false);
    envelopes.push({ from, to: to ? targetOf(to) : { type: 'game', game_id: id }, event: copy });
  };
  const room: AnyRoom = {
    id,
    state: structuredClone(snapshot.state),
    players: [...players],
    send: (event, to) => add(SERVER, event, to),
    relay: (event, to) => add(actingPlayer ? targetOf(actingPlayer) : SERVER, event, to),
    kick(player, reason) {
      check(player);
      kicks.set(player.id, notPromised('reason', reason));
    },
  };

  try {
    if (isStrayPromise(rule(room)))
      throw failure('INVALID', 'A rule must not be async. Await first, then use update().');
    // The state is copied again, so that a state which cannot be copied fails this rule and not every later one.
    return { state: structuredClone(notPromised('state', room.state)), envelopes, kicks };
  } finally {
    isOver = true;
  }
}
