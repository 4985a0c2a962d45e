import type { $ZodType } from 'zod/v4/core';
import type { Sendable } from '../channel/sendable.js';

/** One client. It stays the same object while that client reconnects to this node. */
export interface Peer<ToClient extends $ZodType = $ZodType, Identity = unknown> {
  /** Unique, and the same on every node. It is no secret. */
  readonly id: string;
  /** What `authenticate` gave. */
  readonly identity: Identity;
  /** How it speaks. A plain peer cannot resume. A caller by plain `http` lasts for one call, and `send` cannot reach it. */
  readonly protocol: 'actorwire.v1' | 'plain' | 'http';
  /** False while it is away, and after it has gone. */
  readonly isConnected: boolean;
  /**
   * Sends to this peer alone, in order with broadcasts. If it is away, the message waits for it.
   * Returns false if it has gone for good. Throws as `broadcast` does.
   */
  send(message: Sendable<ToClient>): boolean;
  /** Sends what was published until now, then ends the connection. `connect()` does not come back from this. */
  close(reason?: string): void;
}

/** A command, and who sent it. */
export interface Received<Message, From> {
  /** The validated command. */
  readonly message: Message;
  /** Its sender, which may have gone by now. */
  readonly peer: From;
}

/** A change in a peer of this node. */
export interface PeerEvent<From> {
  /** `connect` comes first and `end` last. Between them, each `disconnect` may lead to a `resume`. */
  readonly type: 'connect' | 'disconnect' | 'resume' | 'end';
  /** Whom it is about. */
  readonly peer: From;
}
