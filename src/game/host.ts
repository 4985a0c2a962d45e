import { Subscription, type Observable } from 'rxjs';
import type { input, output } from 'zod/v4/core';
import { ActorSystem, type Addr } from '../actor/index.js';
import type { ActorwireError } from '../core/errors.js';
import { ErrorStream } from '../core/error-stream.js';
import { eventUnion, type Game, type GameEventSchema } from './contract.js';
import { GameServer, type ChannelHooks } from './game-server.js';
import { PlayerActor } from './player-actor.js';
import { Dispatcher, refusal, type GamePeer, type PeerChange } from './dispatcher.js';
import { gameLimits } from './rules.js';
import type { AnyRoom, GameOptions, GameRoom, NoResult, Player, Rules } from './rules.js';

type ChannelError = ActorwireError & { readonly peerId?: string };

/** The part of a `StatusWs` that games use. Naming the class would bring Node's types to browsers. */
interface ChannelServer<Command = unknown, Identity = unknown> {
  readonly received$: Observable<{ readonly message: Command; readonly peer: GamePeer<Identity> }>;
  readonly peerEvents$: Observable<{ readonly type: PeerChange; readonly peer: GamePeer }>;
  readonly errors$: Observable<ChannelError>;
}

/** Runs games on a `StatusWs` that serves `game`, until either is closed. */
export function hostGames<
  ToClient extends GameEventSchema,
  ToServer extends GameEventSchema,
  State,
  Identity,
>(
  server: ChannelServer<NoInfer<output<Game<ToClient, ToServer>['toServer']>>, Identity>,
  game: Game<ToClient, ToServer>,
  options: GameOptions<State, output<ToServer>, input<ToClient>, Identity>,
): GameHost<State, input<ToClient>, Identity> {
  return new GameHost(server, game.events.toClient, options as Rules);
}

/** The games of one server. */
export class GameHost<State = unknown, Event = unknown, Identity = unknown> {
  readonly #errors = new ErrorStream();
  readonly #dispatcher = new Dispatcher(this.#errors.report);
  readonly #system = new ActorSystem({ askTimeout: Infinity });
  readonly #subscriptions = new Subscription();
  /** The actor of each peer, by the peer's id. */
  readonly #players = new Map<string, { peer: GamePeer; addr: Addr<PlayerActor> }>();
  readonly #server: Addr<GameServer>;
  readonly #capacity: number;
  #closing: Promise<void> | undefined;

  /** Rules that failed, and the errors of the channel. They are logged if no one listens. */
  readonly errors$: Observable<ActorwireError> = this.#errors.errors$;

  /** @internal */
  constructor(
    channel: ChannelServer & ChannelHooks,
    events: readonly GameEventSchema[],
    rules: Rules,
  ) {
    const limits = gameLimits(rules);
    this.#capacity = limits.capacity;
    this.#server = this.#system.spawn(
      () => new GameServer(rules, limits, eventUnion(events), this.#dispatcher, channel),
    );
    [
      this.#system.errors$.subscribe(this.#errors.report),
      channel.errors$.subscribe((error) => this.#onChannelError(error)),
      channel.received$.subscribe(({ peer, message }) => this.#onEvent(peer, message)),
      channel.peerEvents$.subscribe({
        next: ({ peer, type }) => this.#onChange(peer, type),
        complete: () => void this.close(),
      }),
    ].forEach((subscription) => this.#subscriptions.add(subscription));
  }

  /** Resolves to the games in progress. Whoever knows an id may ask to join. */
  async list(): Promise<{ readonly id: string; readonly players: readonly Player<Identity>[] }[]> {
    return (await this.#server.ask('list')) as { id: string; players: Player<Identity>[] }[];
  }

  /**
   * Runs `change` like a rule, for a clock or a slow result. Resolves to `false` if the game is gone,
   * as all are after `close`, and rejects with what `change` throws.
   */
  async update(
    gameId: string,
    change: (room: GameRoom<State, Event, Identity>) => NoResult,
  ): Promise<boolean> {
    if (this.#server.state.startsWith('stop')) return false;
    return await this.#server.ask('update', gameId, change as (room: AnyRoom) => unknown);
  }

  /** Handles the events that wait, then kicks every player. The `StatusWs` is left running. */
  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  /** Calls `close`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #onEvent(peer: GamePeer, event: unknown): void {
    const isLate = !peer.isConnected && !this.#players.has(peer.id);
    try {
      this.#actorOf(peer).trySend('receive', event);
    } catch {
      this.#dispatcher.refuse(peer, refusal('Too many of your events are waiting. Slow down.'));
    }
    // The sender left while its event waited in the channel, so no later change will end its actor.
    if (isLate) for (const type of ['disconnect', 'end'] as const) this.#onChange(peer, type);
  }

  #onChange(peer: GamePeer, type: PeerChange): void {
    const actor = this.#actorOf(peer);
    actor.tell('change', type);
    if (type !== 'end') return;
    this.#players.delete(peer.id);
    void actor.stop({ drain: true });
  }

  /** The channel cannot tell a plain peer that its event was invalid, but a game has `error`. */
  #onChannelError(error: ChannelError): void {
    const peer = this.#players.get(error.peerId ?? '')?.peer;
    if (error.code === 'INVALID' && peer?.protocol === 'plain')
      this.#dispatcher.refuse(peer, refusal(error.message));
    this.#errors.report(error);
  }

  #actorOf(peer: GamePeer): Addr<PlayerActor> {
    const known = this.#players.get(peer.id);
    if (known) return known.addr;
    const addr = this.#system.spawn(() => new PlayerActor(peer, this.#server, this.#dispatcher), {
      capacity: this.#capacity,
    });
    this.#players.set(peer.id, { peer, addr });
    return addr;
  }

  async #close(): Promise<void> {
    this.#subscriptions.unsubscribe();
    await Promise.all([...this.#players.values()].map(({ addr }) => addr.stop({ drain: true })));
    await this.#system.shutdown();
    this.#errors.complete();
  }
}
