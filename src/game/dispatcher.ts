import { ActorwireError, failure, isTransient, type Report } from '../core/errors.js';
import type { GameTarget } from './standard-events.js';

/** The part of a channel's `Peer` that games use. */
export interface GamePeer<Identity = unknown> {
  readonly id: string;
  readonly identity: Identity;
  readonly protocol: string;
  readonly isConnected: boolean;
  send(message: never): boolean;
}

export type PeerChange = 'connect' | 'disconnect' | 'resume' | 'end';

/** An event as a player receives it. */
export interface Envelope {
  readonly from: GameTarget;
  readonly to: GameTarget;
  readonly event: unknown;
}

export const SERVER: GameTarget = { type: 'server' };
export const SENDER: GameTarget = { type: 'sender' };

const FAILED = 'The server failed, and nothing was changed.';
const TRY_AGAIN = 'The server is busy, and nothing was changed. Try again.';

export function targetOf({ id }: { readonly id: string }): GameTarget {
  return { type: 'socket', socket_id: id };
}

/** An error whose message is the `reason` that a player gets. */
export function refusal(reason: string): ActorwireError {
  return new ActorwireError('INVALID', reason);
}

/** Sends to peers, and never throws, so that one failed delivery holds up no other. */
export class Dispatcher {
  constructor(readonly report: Report) {}

  send(peer: GamePeer, envelope: Envelope): void {
    try {
      peer.send(envelope as never);
    } catch (cause) {
      this.report(failure('FAILED', `An event could not be sent to peer ${peer.id}.`, cause));
    }
  }

  /** Sends the event `error`. An error that is not meant for players is reported, and stays hidden. */
  refuse(peer: GamePeer, error: unknown): void {
    const isForPlayer = error instanceof ActorwireError && error.expose;
    if (!isForPlayer) this.ruleFailed(error);
    const reason = isForPlayer ? error.message : isTransient(error) ? TRY_AGAIN : FAILED;
    this.send(peer, { from: SERVER, to: SENDER, event: { event_name: 'error', reason } });
  }

  ruleFailed(cause: unknown): void {
    this.report(failure('FAILED', 'A rule of the game failed, and changed nothing.', cause));
  }
}
