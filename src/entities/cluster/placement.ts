/*
 * What the cluster router needs of Redis: a lease, a directory of owners, and messages between
 * nodes. One session has all three. Anything that could have lost a message ends the session, and
 * the node joins again under a new name. So within a session messages arrive once and in order.
 */
import type { ActorwireError } from '../../core/errors.js';

/** Gives each entity one owner among several nodes. `redisPlacement` makes one. */
export interface EntityPlacement {
  /** How long a node that is not heard from keeps its entities, in milliseconds. */
  readonly leaseTimeout: number;
  /** @internal Keeps this node in a session for the entities of `name`, until that is cancelled. */
  join(name: string, listener: SessionListener): () => void;
}

/** @internal */
export interface SessionListener {
  /** Comes before any other news of the session. */
  joined(session: PlacementSession): void;
  /** The session has ended. The others learn so once the promise has resolved. */
  left(): Promise<void>;
  received(text: string): void;
  /**
   * The list of live nodes is about to be read. The result is called with it, after all that the
   * nodes that are missing from it have sent.
   */
  checkNodes(): (live: ReadonlySet<string>) => void;
  report(error: ActorwireError): void;
}

/** @internal The token of an entity that was handed to a node, which does not know that yet. */
export const OFFERED = '-';

/** @internal Who runs an entity. The token tells that node's claims to it apart. */
export interface Owner {
  readonly node: string;
  readonly token: string;
  /**
   * Whether a write of an earlier owner may still land. It is true if that owner never released the
   * entity, and stays true until this owner does. It is also true of every claim for a while after
   * the directory may have forgotten such owners.
   */
  readonly isInherited: boolean;
}

/** @internal Its commands are carried out in order. One that fails ends the session, and rejects. */
export interface PlacementSession {
  readonly node: string;
  /** The nodes that were live at the last renewal, with this one. */
  readonly nodes: readonly string[];
  /** Whether the session lasts, and its lease has not run out by this node's clock. */
  holdsLease(): boolean;
  /** If the lease has run out, this ends the session before it returns. */
  checkLease(): void;
  /** Gives each entity's owner. This node becomes that of those that have no live one. */
  claim(ids: readonly string[], token: string): Promise<Owner[]>;
  /** The entity's owner, if it has a live one. It claims nothing. */
  ownerOf(id: string): Promise<string | undefined>;
  /**
   * Gives up entities to which no write is on its way, from this node or from an earlier owner.
   * @param heir - If this node is live, it becomes their owner with the token `OFFERED`, until it claims them.
   */
  release(ids: readonly string[], heir?: string): Promise<void>;
  /** Gives up entities to which a write may still land, so that their next claim is inherited. */
  abandon(ids: readonly string[]): Promise<void>;
  /** Resolves to false if the node does not listen, in which case it never will again. */
  send(node: string, text: string): Promise<boolean>;
  /** Resolves once all that was sent to this node has been received, and no more can be. */
  stopListening(): Promise<void>;
  /** Gives up the lease. */
  leave(): Promise<void>;
}
