import type { Report } from '../core/errors.js';
import { toEntry, type Entry, type Publication } from './feed/entry.js';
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
  readonly report: Report;
  /** Throws `INVALID` if an entry from outside this process does not fit the channel. */
  check(publication: Publication): void;
  /** Replaces what the node knows: at the start, in a new epoch, and if it fell behind the stream. */
  restore(history: History): void;
  /** The next entry in the order, this node's own included. `flush` must follow. */
  append(entry: Entry): void;
  /** Sends what was appended now, since no more will come in this turn. */
  flush(): void;
  /** The states to put back into a backplane that has lost them. */
  states(): Iterable<Entry>;
  /** A change on another node. */
  presenceChanged(node: string, change: PresenceChange): void;
}

/** A backplane, as one node sees it. */
export interface BackplaneLink {
  /** Gives a publication its place in the order. Throws `OVERLOADED` if it can neither send nor keep it. */
  publish(publication: Publication): void;
  /** Resolves when all that was published so far has come back through `append`, or never will. */
  echoed(): Promise<void>;
  presenceChanged(change: PresenceChange): void;
  /** Gives what waits up to `timeout` to be published and to come back, and reports what did not. */
  close(timeout: number): Promise<void>;
}

/** The order of a single process. */
export function localLink(append: (entry: Entry) => void): BackplaneLink {
  let seq = 0;
  return {
    publish: (publication) => append(toEntry(++seq, publication)),
    echoed: () => Promise.resolve(),
    presenceChanged: () => {},
    close: () => Promise.resolve(),
  };
}
