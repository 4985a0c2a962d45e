import type { output } from 'zod/v4/core';
import { Actor, type Addr } from '../actor/index.js';
import type { GameServer } from './game-server.js';
import type { GamePeer, PeerChange } from './peer.js';
import type { Post } from './post.js';
import type { StandardToServer } from './standard-events.js';

/**
 * Interprets the events of one peer. It waits for the server's verdict on each, so a player who
 * floods has one event at a time in front of the others.
 */
export class PlayerSocket extends Actor<PlayerSocket> {
  constructor(
    private readonly peer: GamePeer,
    private readonly server: Addr<GameServer>,
    private readonly post: Post,
  ) {
    super();
  }

  async receive(event: unknown): Promise<void> {
    try {
      await this.#interpret(event as output<StandardToServer[number]>);
    } catch (error) {
      this.post.refuse(this.peer, error);
    }
  }

  /** A change in the connection goes the same way as its events, to stay in order with them. */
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
