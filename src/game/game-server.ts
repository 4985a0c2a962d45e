import type { $ZodType } from 'zod/v4/core';
import { Actor } from '../actor/index.js';
import type { Draft } from './draft.js';
import type { GamePeer } from './peer.js';
import { refusal, SERVER, socketOf, type Post } from './post.js';
import type { AnyRoom, GameLimits, Player, Rules } from './rules.js';
import { NEW_GAME } from './standard-events.js';
import { Table, type Seat } from './table.js';

/** The one actor that knows who sits where. Each message runs its rule first, and then commits. */
export class GameServer extends Actor<GameServer> {
  readonly #tables = new Map<string, Table>();
  readonly #seats = new Map<GamePeer, Seat>();

  constructor(
    private readonly rules: Rules,
    private readonly limits: GameLimits,
    private readonly events: $ZodType,
    private readonly post: Post,
  ) {
    super();
  }

  connect(peer: GamePeer): void {
    this.#seats.get(peer)?.expiry?.unsubscribe();
  }

  disconnect(peer: GamePeer): void {
    const seat = this.#seats.get(peer);
    if (!seat) return;
    seat.expiry?.unsubscribe();
    seat.expiry = this.ctx.runLater(this.limits.seatTimeout, () =>
      this.#kick(seat, 'You were away for too long.'),
    );
  }

  end(peer: GamePeer): void {
    const seat = this.#seats.get(peer);
    // Every connection of a plain peer ends for good, also one that it did not mean to lose.
    if (seat && peer.protocol !== 'plain') this.#free(seat);
  }

  join(peer: GamePeer, gameId: string, username: string): void {
    if (this.#seats.has(peer)) throw refusal('You are in a game. Leave it first.');
    const table = gameId === NEW_GAME ? this.#newTable() : this.#tables.get(gameId);
    if (!table) throw refusal('There is no such game.');
    if (table.seats.size >= this.limits.maxPlayers) throw refusal('The game is full.');
    if (table.find((seat) => seat.player.username === username))
      throw refusal('That username is taken in this game.');
    const player = Object.freeze({ id: crypto.randomUUID(), username, identity: peer.identity });
    const players = [...table.players, player];
    const draft = table.draft((room) => this.rules.join?.(room, player), player, players);

    const seat = { table, player, peer, secret: crypto.randomUUID() };
    table.announce('join', player);
    this.#tables.set(table.id, table);
    table.seats.set(player.id, seat);
    this.#seats.set(peer, seat);
    table.welcome(seat);
    this.#commit(table, draft);
  }

  rejoin(peer: GamePeer, gameId: string, secret: string): void {
    const seat = this.#tables.get(gameId)?.find((seat) => seat.secret === secret);
    if (!seat) throw refusal('No seat is kept for that secret.');
    if ((this.#seats.get(peer) ?? seat) !== seat)
      throw refusal('You are in a game. Leave it first.');
    const { table, player } = seat;
    const draft = table.draft((room) => this.rules.rejoin?.(room, player), player);

    if (seat.peer !== peer) this.#tellKicked(seat, 'Another connection has taken your seat back.');
    seat.expiry?.unsubscribe();
    this.#seats.delete(seat.peer);
    this.#seats.set((seat.peer = peer), seat);
    table.welcome(seat);
    this.#commit(table, draft);
  }

  leave(peer: GamePeer, gameId: string | undefined, username: string | undefined): void {
    const seat = this.#seatOf(peer);
    const { table, player } = seat;
    if ((gameId ?? table.id) !== table.id || (username ?? player.username) !== player.username)
      throw refusal('That is not your seat.');
    this.#free(seat, true);
  }

  move(peer: GamePeer, move: unknown): void {
    const { table, player } = this.#seatOf(peer);
    const draft = table.draft((room) => this.rules.move(room, player, move), player);
    this.#commit(table, draft);
  }

  update(gameId: string, change: (room: AnyRoom) => unknown): boolean {
    const table = this.#tables.get(gameId);
    if (table) this.#commit(table, table.draft(change));
    return table !== undefined;
  }

  list(): { id: string; players: Player[] }[] {
    return [...this.#tables.values()].map(({ id, players }) => ({ id, players }));
  }

  protected override stopped(): void {
    for (const seat of this.#seats.values()) this.#tellKicked(seat, 'The games are closed.');
  }

  #newTable(): Table {
    if (this.#tables.size >= this.limits.maxGames)
      throw refusal('There are too many games. Join one, or try again later.');
    return new Table(this.rules.start(), this.events, this.post);
  }

  #seatOf(peer: GamePeer): Seat {
    const seat = this.#seats.get(peer);
    if (seat) return seat;
    throw refusal('You are not in a game. Join one first.');
  }

  #commit(table: Table, { state, envelopes, kicks }: Draft): void {
    table.state = state;
    for (const envelope of envelopes) table.deliver(envelope);
    for (const [id, reason] of kicks) {
      const seat = table.seats.get(id);
      if (seat) this.#kick(seat, reason);
    }
  }

  #kick(seat: Seat, reason: string): void {
    this.#tellKicked(seat, reason);
    this.#free(seat);
  }

  #tellKicked({ peer, player }: Seat, reason: string): void {
    const event = { event_name: 'kick', reason };
    this.post.send(peer, { from: SERVER, to: socketOf(player), event });
  }

  /** @param confirm - Whether the player who goes is told too. */
  #free(seat: Seat, confirm = false): void {
    const { table, player } = seat;
    if (confirm) table.announce('leave', player);
    seat.expiry?.unsubscribe();
    table.seats.delete(player.id);
    this.#seats.delete(seat.peer);
    if (!confirm) table.announce('leave', player);
    if (table.seats.size === 0) this.#tables.delete(table.id);
    try {
      const draft = table.draft((room) => this.rules.leave?.(room, player), player);
      this.#commit(table, draft);
    } catch (error) {
      this.post.ruleFailed(error);
    }
  }
}
