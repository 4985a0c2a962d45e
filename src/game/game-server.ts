import type { Observable, Subscription } from 'rxjs';
import type { $ZodType } from 'zod/v4/core';
import { Actor } from '../actor/index.js';
import { notPromised } from '../core/validate.js';
import type { Outcome } from './run-rule.js';
import { refusal, SERVER, targetOf, type Dispatcher, type GamePeer } from './dispatcher.js';
import type { AnyRoom, GameLimits, Player, Rules } from './rules.js';
import { NEW_GAME } from './standard-events.js';
import { Room, Seat } from './room.js';

/** The internal members of a `StatusWs` that games use. An object that only stands in for one lacks them. */
export interface ChannelHooks {
  readonly closing$?: Observable<void>;
  areDifferentUsers?(one: unknown, other: unknown): boolean;
}

/** The one actor that holds all rooms and seats. Each message runs its rule first, and then commits. */
export class GameServer extends Actor<GameServer> {
  readonly #rooms = new Map<string, Room>();
  readonly #seats = new Map<GamePeer, Seat>();
  #closing: Subscription | undefined;

  constructor(
    private readonly rules: Rules,
    private readonly limits: GameLimits,
    private readonly events: $ZodType,
    private readonly dispatcher: Dispatcher,
    private readonly channel: ChannelHooks,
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
    // A plain peer cannot resume, so even a lost connection ends it. Its seat waits for `seatTimeout`.
    if (seat && peer.protocol !== 'plain') this.#free(seat);
  }

  join(peer: GamePeer, gameId: string, username: string): void {
    if (this.#seats.has(peer)) throw refusal('You are in a game. Leave it first.');
    const room = gameId === NEW_GAME ? this.#newRoom() : this.#rooms.get(gameId);
    if (!room) throw refusal('There is no such game.');
    if (room.seats.size >= this.limits.maxPlayers) throw refusal('The game is full.');
    if (room.find((seat) => seat.player.username === username))
      throw refusal('That username is taken in this game.');
    const seat = new Seat(room, username, peer);
    const { player } = seat;
    const players = [...room.players, player];
    const outcome = room.tryRule((view) => this.rules.join?.(view, player), player, players);

    room.announce('join', player);
    this.#rooms.set(room.id, room);
    room.seats.set(player.id, seat);
    this.#seats.set(peer, seat);
    room.welcome(seat);
    this.#commit(room, outcome);
  }

  rejoin(peer: GamePeer, gameId: string, secret: string): void {
    const seat = this.#rooms.get(gameId)?.find((seat) => seat.secret === secret);
    if (!seat) throw refusal('No seat is kept for that secret.');
    if ((this.#seats.get(peer) ?? seat) !== seat)
      throw refusal('You are in a game. Leave it first.');
    if (this.channel.areDifferentUsers?.(seat.peer.identity, peer.identity))
      throw refusal('That seat is kept for another user.');
    const { room, player } = seat;
    const outcome = seat.asHeldBy(peer, () =>
      room.tryRule((view) => this.rules.rejoin?.(view, player), player),
    );

    if (seat.peer !== peer) this.#tellKicked(seat, 'Another connection has taken your seat back.');
    seat.expiry?.unsubscribe();
    this.#seats.delete(seat.peer);
    this.#seats.set((seat.peer = peer), seat);
    room.welcome(seat);
    this.#commit(room, outcome);
  }

  leave(peer: GamePeer, gameId: string | undefined, username: string | undefined): void {
    const seat = this.#seatOf(peer);
    const { room, player } = seat;
    if ((gameId ?? room.id) !== room.id || (username ?? player.username) !== player.username)
      throw refusal('That is not your seat.');
    this.#free(seat, true);
  }

  move(peer: GamePeer, move: unknown): void {
    const { room, player } = this.#seatOf(peer);
    const outcome = room.tryRule((view) => this.rules.move(view, player, move), player);
    this.#commit(room, outcome);
  }

  update(gameId: string, change: (room: AnyRoom) => unknown): boolean {
    const room = this.#rooms.get(gameId);
    if (room) this.#commit(room, room.tryRule(change));
    return room !== undefined;
  }

  list(): { id: string; players: Player[] }[] {
    return [...this.#rooms.values()].map(({ id, players }) => ({ id, players }));
  }

  protected override started(): void {
    // A closing channel sends nothing after this call, so the kicks cannot wait for a turn.
    this.#closing = this.channel.closing$?.subscribe(() => this.#tellClosed());
  }

  protected override stopped(): void {
    this.#closing?.unsubscribe();
    this.#tellClosed();
  }

  #tellClosed(): void {
    for (const seat of this.#seats.values()) this.#tellKicked(seat, 'The games are closed.');
  }

  #newRoom(): Room {
    if (this.#rooms.size >= this.limits.maxGames)
      throw refusal('There are too many games. Join one, or try again later.');
    return new Room(
      notPromised('state from start', this.rules.start()),
      this.events,
      this.dispatcher,
    );
  }

  #seatOf(peer: GamePeer): Seat {
    const seat = this.#seats.get(peer);
    if (seat) return seat;
    throw refusal('You are not in a game. Join one first.');
  }

  #commit(room: Room, { state, envelopes, kicks }: Outcome): void {
    room.state = state;
    for (const envelope of envelopes) room.deliver(envelope);
    for (const [id, reason] of kicks) {
      const seat = room.seats.get(id);
      if (seat) this.#kick(seat, reason);
    }
  }

  #kick(seat: Seat, reason: string): void {
    this.#tellKicked(seat, reason);
    this.#free(seat);
  }

  #tellKicked({ peer, player }: Seat, reason: string): void {
    const event = { event_name: 'kick', reason };
    this.dispatcher.send(peer, { from: SERVER, to: targetOf(player), event });
  }

  /** @param confirm - Whether the player who goes is told too. */
  #free(seat: Seat, confirm = false): void {
    const { room, player } = seat;
    if (confirm) room.announce('leave', player);
    seat.expiry?.unsubscribe();
    room.seats.delete(player.id);
    this.#seats.delete(seat.peer);
    if (!confirm) room.announce('leave', player);
    if (room.seats.size === 0) this.#rooms.delete(room.id);
    try {
      const outcome = room.tryRule((view) => this.rules.leave?.(view, player), player);
      this.#commit(room, outcome);
    } catch (error) {
      this.dispatcher.ruleFailed(error);
    }
  }
}
