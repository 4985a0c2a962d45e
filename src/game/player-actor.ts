import type { output } from 'zod/v4/core';
import { Actor, type Addr } from '../actor/index.js';
import type { GameServer } from './game-server.js';
import type { Dispatcher, GamePeer, PeerChange } from './dispatcher.js';
import type { StandardToServer } from './standard-events.js';

/**
 * Interprets the events of one peer. It waits for the game server's answer to each, so a player who
 * floods delays the others by one event at most.
 */
export class PlayerActor extends Actor<PlayerActor> {
  constructor(
    private readonly peer: GamePeer,
    private readonly server: Addr<GameServer>,
    private readonly dispatcher: Dispatcher,
  ) {
    super();
  }

  async receive(event: unknown): Promise<void> {
    try {
      await this.#interpret(event as output<StandardToServer[number]>);
    } catch (error) {
      this.dispatcher.refuse(this.peer, error);
    }
  }

  /** Changes of the connection pass through this mailbox too, to stay in order with the events. */
  change(type: PeerChange): void {
    this.server.tell(type === 'resume' ? 'connect' : type, this.peer);
  }

  #interpret(event: output<StandardToServer[number]>): PromiseLike<void> {
    const { server, peer } = this;
    switch (event.event_name) {
      case 'join':
        return event.secret === undefined
          ? server.ask('join', peer, event.game_id, event.username)
          : server.ask('rejoin', peer, event.game_id, event.secret);
      case 'leave':
        return server.ask('leave', peer, event.game_id, event.username);
      default:
        return server.ask('move', peer, event);
    }
  }
}
