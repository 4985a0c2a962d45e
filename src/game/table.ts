import type { Subscription } from 'rxjs';
import type { $ZodType } from 'zod/v4/core';
import { draft, type Draft } from './draft.js';
import type { GamePeer } from './peer.js';
import { SENDER, socketOf, type Envelope, type Post } from './post.js';
import type { AnyRoom, Player } from './rules.js';

/** A player's place in a game, which outlasts a connection. */
export interface Seat {
  readonly table: Table;
  readonly player: Player;
  /** Known to this player alone. It takes the seat back from another connection. */
  readonly secret: string;
  peer: GamePeer;
  /** While the player is away, the timer that frees the seat. */
  expiry?: Subscription;
}

/** One game: its state and its seats. */
export class Table {
  readonly id: string = crypto.randomUUID();
  /** By the id of their player. */
  readonly seats = new Map<string, Seat>();

  constructor(
    public state: unknown,
    private readonly events: $ZodType,
    private readonly post: Post,
  ) {}

  get players(): Player[] {
    return [...this.seats.values()].map((seat) => seat.player);
  }

  find(matches: (seat: Seat) => boolean): Seat | undefined {
    return [...this.seats.values()].find(matches);
  }

  /** Runs a rule, and changes nothing. */
  draft(rule: (room: AnyRoom) => unknown, mover?: Player, players = this.players): Draft {
    return draft({ id: this.id, state: this.state, players, mover }, this.events, rule);
  }

  deliver(envelope: Envelope): void {
    const { to } = envelope;
    const seats = to.type === 'socket' ? [this.seats.get(to.socket_id)] : this.seats.values();
    for (const seat of seats) if (seat) this.post.send(seat.peer, envelope);
  }

  /** Tells the game that a player has come or gone. */
  announce(event_name: 'join' | 'leave', player: Player): void {
    const event = { event_name, game_id: this.id, username: player.username };
    this.deliver({ from: socketOf(player), to: { type: 'game', game_id: this.id }, event });
  }

  /** Confirms a seat to its player alone. */
  welcome({ peer, player, secret }: Seat): void {
    const { username } = player;
    const players = this.players.map(({ id, username }) => ({ socket_id: id, username }));
    const event = { event_name: 'join', game_id: this.id, username, secret, players };
    this.post.send(peer, { from: socketOf(player), to: SENDER, event });
  }
}
