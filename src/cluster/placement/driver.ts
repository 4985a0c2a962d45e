/*
 * What placement needs of the server that the nodes share. A driver carries out commands, each whole
 * and in the order in which they were made. It decides nothing, and never reconnects or repeats one.
 */
import type { ActorwireError } from '../../core/errors.js';
import type { Owner } from '../../entities/cluster/placement.js';

export interface PlacementDriver {
  /**
   * Connects, and listens for the messages to `member.node`. The attempt, and later the connection,
   * ends when `signal` is aborted. An attempt that fails rejects with an `ActorwireError`.
   */
  connect(member: Member, signal: AbortSignal): Promise<PlacementConnection>;
}

/** One session of one node, as its driver sees it. */
export interface Member {
  /** The name of the entities. Each name has its own nodes and owners. */
  readonly name: string;
  readonly node: string;
  /** How long a join or a renewal keeps the node live, by the server's clock. */
  readonly leaseTimeout: number;
  /** How long the server must remember that a write to an entity may still land. */
  readonly rememberFor: number;
  received(text: string): void;
}

/** The last session of the same process. */
export interface Predecessor {
  readonly node: string;
  readonly epoch: string;
}

export interface Renewal {
  /** The nodes whose leases last. The others have been removed. */
  readonly live: readonly string[];
  /** Differs from before if the server may have lost data. */
  readonly epoch: string;
  /** Whether this renewal removed a node, or the time of an abandoned entity is up. */
  readonly isSweepDue: boolean;
}

/** Each command settles within the driver's own deadline. */
export interface PlacementConnection {
  /** Gives the reason, once the connection has ended. */
  readonly ended: Promise<unknown>;
  /** Turns the reason for an end or a rejection into an error for the user. */
  explain(cause: unknown): ActorwireError;
  /**
   * Begins the lease, and ends that of `predecessor`. It is refused beside live nodes of another
   * format. If the epoch is not the predecessor's, or is new, claims are inherited for a while.
   */
  join(predecessor: Predecessor | undefined): Promise<Renewal>;
  /** It is refused once the lease has run out. */
  renew(): Promise<Renewal>;
  /** Removes the node, which has given up its entities. */
  leave(): Promise<void>;
  /** It is refused once the lease has run out. */
  claim(ids: readonly string[], token: string): Promise<Owner[]>;
  /** The entity's owner, if it has a live one. It changes nothing. */
  ownerOf(id: string): Promise<string | undefined>;
  release(ids: readonly string[], heir?: string): Promise<void>;
  abandon(ids: readonly string[]): Promise<void>;
  /**
   * Abandons the entities of dead nodes, and forgets those whose time is up, on one page of the
   * directory. Gives the next page, if there is one.
   */
  sweep(page: string | undefined): Promise<string | undefined>;
  /** Gives whether the node listens. */
  send(node: string, text: string): Promise<boolean>;
  /** Resolves once every message that the server had taken for this node has been received. */
  catchUp(): Promise<void>;
  /** As `catchUp`, and the server takes no more messages for this node. */
  stopListening(): Promise<void>;
}
