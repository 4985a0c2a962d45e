import type { Subscription } from 'rxjs';
import type { $ZodType } from 'zod/v4/core';
import { randomUuid } from '../core/random-text.js';
import { runRule, type Outcome } from './run-rule.js';
import { SENDER, targetOf, type Envelope, type Dispatcher, type GamePeer } from './dispatcher.js';
import type { AnyRoom, Player } from './rules.js';

/** A player's place in a game, which outlasts a connection. */
export class Seat {
  readonly player: Player;
  /** Only this player knows the secret, with which a new connection can take the seat back. */
  readonly secret: string = randomUuid();
  /** While the player is away, the timer that frees the seat. */
  expiry: Subscription | undefined;

  constructor(
    readonly room: Room,
    username: string,
    public peer: GamePeer,
  ) {
    // The identity is read anew each time, since a renewed token or a new connection changes it.
    const presentIdentity = (): unknown => this.peer.identity;
    this.player = Object.freeze({
      id: randomUuid(),
      username,
      get identity() {
        return presentIdentity();
      },
    });
  }

  /** Runs `work` while the player has the identity of `peer`, which asks for the seat. */
  asHeldBy<T>(peer: GamePeer, work: () => T): T {
    const holder = this.peer;
    this.peer = peer;
    try {
      return work();
    } finally {
      this.peer = holder;
    }
  }
}

/** One game: its state and its seats. */
export class Room {
  readonly id: string = randomUuid();
  /** The seats, by the id of their player. */
  readonly seats = new Map<string, Seat>();

  constructor(
    public state: unknown,
    private readonly events: $ZodType,
    private readonly dispatcher: Dispatcher,
  ) {}

  get players(): Player[] {
    return [...this.seats.values()].map((seat) => seat.player);
  }

  find(matches: (seat: Seat) => boolean): Seat | undefined {
    return [...this.seats.values()].find(matches);
  }

  /** Runs a rule, and changes nothing. */
  tryRule(
    rule: (room: AnyRoom) => unknown,
    actingPlayer?: Player,
    players = this.players,
  ): Outcome {
    return runRule({ id: this.id, state: this.state, players, actingPlayer }, this.events, rule);
  }

  deliver(envelope: Envelope): void {
    const { to } = envelope;
    const seats = to.type === 'socket' ? [this.seats.get(to.socket_id)] : this.seats.values();
    for (const seat of seats) if (seat) this.dispatcher.send(seat.peer, envelope);
  }

  /** Tells the game that a player has come or gone. */
  announce(event_name: 'join' | 'leave', player: Player): void {
    const event = { event_name, game_id: this.id, username: player.username };
    this.deliver({ from: targetOf(player), to: { type: 'game', game_id: this.id }, event });
  }

  /** Confirms a seat to its player alone. */
  welcome({ peer, player, secret }: Seat): void {
    const { username } = player;
    const players = this.players.map(({ id, username }) => ({ socket_id: id, username }));
    const event = { event_name: 'join', game_id: this.id, username, secret, players };
    this.dispatcher.send(peer, { from: targetOf(player), to: SENDER, event });
  }
}
