import type { $ZodType } from 'zod/v4/core';
import { failure } from '../core/errors.js';
import { validate } from '../core/validate.js';
import { SERVER, socketOf, type Envelope } from './post.js';
import type { AnyRoom, Player } from './rules.js';

/** What a rule wants to happen. */
export interface Draft {
  readonly state: unknown;
  readonly envelopes: readonly Envelope[];
  readonly kicks: ReadonlyMap<string, string>;
}

/** What a rule is run on. */
export interface Scene {
  readonly id: string;
  readonly state: unknown;
  readonly players: readonly Player[];
  /** Whom `relay` speaks for. */
  readonly mover: Player | undefined;
}

/** Runs a rule on a copy of a game. If it throws, or sends an invalid event, there is no draft. */
export function draft(scene: Scene, events: $ZodType, rule: (room: AnyRoom) => unknown): Draft {
  const { id, players, mover } = scene;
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
    const copy = structuredClone(event);
    validate(events, copy, 'event', false);
    envelopes.push({ from, to: to ? socketOf(to) : { type: 'game', game_id: id }, event: copy });
  };
  const room: AnyRoom = {
    id,
    state: structuredClone(scene.state),
    players: [...players],
    send: (event, to) => add(SERVER, event, to),
    relay: (event, to) => add(mover ? socketOf(mover) : SERVER, event, to),
    kick(player, reason) {
      check(player);
      kicks.set(player.id, reason);
    },
  };

  try {
    const result = rule(room);
    if (result instanceof Promise) {
      // Whatever it fails with later follows from this.
      result.catch(() => {});
      throw failure('INVALID', 'A rule must not be async. Await first, then use update().');
    }
    // Copied again, so that a state which cannot be copied fails this rule and not every later one.
    return { state: structuredClone(room.state), envelopes, kicks };
  } finally {
    isOver = true;
  }
}
