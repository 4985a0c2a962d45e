import type { Report } from '../core/errors.js';
import type { Forwarding } from '../transport/http/links.js';
import type { WhenRead } from './feed/cursor.js';
import type { Entry, Publication } from './feed/entry.js';
import type { History } from './feed/journal.js';
import type { ReplayLimits } from './feed/replay-log.js';
import type { PresenceChange } from './presence.js';

/** Joins several `StatusWs` processes into one channel. Get one from `actorwire/redis`. */
export interface Backplane {
  /** What it runs on, such as `'redis'`. */
  readonly kind: string;
  /** @internal Calls `node.restore` before it resolves. */
  open(node: BackplaneNode): Promise<BackplaneLink>;
}

/** A node, as its backplane sees it. */
export interface BackplaneNode {
  readonly replay: ReplayLimits;
  readonly maxKeys: number;
  /** The bound on all streams' history together, in characters of JSON. */
  readonly maxHistoryBytes: number;
  readonly report: Report;
  /** Throws `INVALID` if an entry from outside this process does not fit the channel. */
  check(publication: Publication): void;
  /** Replaces what the node knows: at the start, in a new epoch, and if it fell behind the stream. */
  restore(history: History): void;
  /** The next entry in the order, this node's own included. `flush` must follow. */
  append(entry: Entry): void;
  /** Sends what was appended now, since no more will come in this turn. */
  flush(): void;
  /** Reading starts again after a break, so the next entries may be old. */
  fellBehind(): void;
  /** The node has every entry that there was at the last heartbeat. */
  caughtUp(): void;
  /** The states to put back into a backplane that has lost them. */
  states(): Iterable<Entry>;
  /** A change on another node. */
  presenceChanged(node: string, change: PresenceChange): void;
  /** Applies another node's change of access. It rejects if some peer could not be checked. */
  changeAccess(change: AccessChange): Promise<void>;
  /** Takes a POST of the fallback that another node has received, and gives its status. Only a node with `http` has this. */
  readonly deliverPost?: ((post: string) => number) | undefined;
}

/** A call of `recheck` or `revoke`. */
export interface AccessChange {
  readonly type: 'recheck' | 'revoke';
  readonly identityKey: string;
  /** How many milliseconds ago it was made, if that was before this node started. */
  readonly age?: number;
}

/** A backplane, as one node sees it. */
export interface BackplaneLink {
  /** Gives a publication its place in the order. Throws `OVERLOADED` if it can neither send nor keep it. */
  publish(publication: Publication): void;
  /** False from when an outage is noticed until it is over. */
  readonly isUp: boolean;
  /** How many of this node's publications have not yet come back through `append`. */
  readonly unflushed: number;
  /** Resolves once every other node has applied it, and rejects if one may not have. */
  changeAccess(change: AccessChange): Promise<void>;
  /** Resolves when all that was published so far has come back through `append`, or never will. */
  flushed(): Promise<void>;
  readonly whenRead: WhenRead;
  presenceChanged(change: PresenceChange): void;
  /** The way to the fallback's links on other nodes. */
  readonly forwarding?: Forwarding;
  /** Gives what waits up to `timeout` to be published and to come back, and reports what did not. */
  close(timeout: number): Promise<void>;
}
