import { checkCount, checkPeriod, type Resolved } from '../core/options.js';

/** Someone with a seat in a game. */
export interface Player<Identity = unknown> {
  /** The `socket_id` that others see. It stays the same for as long as the seat is kept. */
  readonly id: string;
  /** Unique within the game. */
  readonly username: string;
  /** What the server's `authenticate` last gave for the connection that holds the seat. */
  readonly identity: Identity;
}

/** One game, as a rule sees it. Nothing done to it takes effect unless the rule returns. */
export interface GameRoom<State, Event, Identity = unknown> {
  /** The `game_id` that others join with. */
  readonly id: string;
  /** A copy of the state, to change or replace. */
  state: State;
  /** In the order that they joined. */
  readonly players: readonly Player<Identity>[];
  /** Sends an event from the server, to the whole game or to one player. */
  send(event: Event, to?: Player): void;
  /** As `send`, but from the player that the rule was called for. */
  relay(event: Event, to?: Player): void;
  /** Takes a player's seat away, and tells them why. */
  kick(player: Player, reason: string): void;
}

/** Unlike `void` alone, this type rejects an async rule, and one that tries to refuse by returning. */
export type NoResult = void | undefined;

/**
 * The rules and limits of a game. Rules are synchronous. To refuse a join or a move, throw an
 * `ActorwireError`: its message is the `reason` that the player gets.
 */
export interface GameOptions<State, Move, Event, Identity = unknown> {
  /** The state of a new game: data that `structuredClone` can copy. */
  readonly start: () => State;
  /** Checks a move, changes the state, and says who sees what. */
  readonly move: (
    room: GameRoom<State, Event, Identity>,
    player: Player<Identity>,
    move: Move,
  ) => NoResult;
  /** A player asks for a seat, and is in `room.players` already. */
  readonly join?:
    ((room: GameRoom<State, Event, Identity>, player: Player<Identity>) => NoResult) | undefined;
  /** A player is back by their secret, and may have missed events. Send them the state, or refuse. */
  readonly rejoin?:
    ((room: GameRoom<State, Event, Identity>, player: Player<Identity>) => NoResult) | undefined;
  /** A player has left, was kicked or stayed away too long. It cannot be refused. */
  readonly leave?:
    ((room: GameRoom<State, Event, Identity>, player: Player<Identity>) => NoResult) | undefined;
  /**
   * How many games there may be at once.
   * @default 10_000
   */
  readonly maxGames?: number | undefined;
  /**
   * How many seats a game has.
   * @default 16
   */
  readonly maxPlayers?: number | undefined;
  /**
   * How many events of one player may wait. More are answered with `error`.
   * @default 256
   */
  readonly capacity?: number | undefined;
  /**
   * How long a seat is kept for a player whose connection is lost.
   * @default 30_000
   */
  readonly seatTimeout?: number | undefined;
}

export type AnyRoom = GameRoom<unknown, unknown>;
export type Rules = GameOptions<unknown, unknown, unknown>;
export type GameLimits = Resolved<
  Pick<Rules, 'maxGames' | 'maxPlayers' | 'capacity' | 'seatTimeout'>
>;

export function gameLimits(options: Partial<GameLimits>): GameLimits {
  return {
    maxGames: checkCount('maxGames', options.maxGames ?? 10_000),
    maxPlayers: checkCount('maxPlayers', options.maxPlayers ?? 16),
    capacity: checkCount('capacity', options.capacity ?? 256),
    seatTimeout: checkPeriod('seatTimeout', options.seatTimeout ?? 30_000),
  };
}
