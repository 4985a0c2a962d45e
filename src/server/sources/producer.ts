import { ActorwireError, isTransient } from '../../core/errors.js';
import type { QueryStats } from '../stats.js';

/** What fills a stream on this node: a source or a query, with one value of its params. */
export interface StreamProducer {
  /** Broadcasts to its stream may be lost or out of order, so it must load again. */
  startOver(): void;
  stop(): void;
  /** Only a query has these. */
  readonly runs?: QueryRuns;
}

/** The runs of one query with one value of its params. */
export interface QueryRuns extends Pick<QueryStats, 'runs' | 'time' | 'lastCause' | 'lastError'> {
  /** Why its result may be out of date, if it may. */
  readonly trouble: 'failing' | 'blind' | 'behind' | undefined;
}

/** Ends the stream for its watchers. */
export type Refuse = (error: ActorwireError) => void;

/** Whether the application meant an error for the watchers, as `NOT_FOUND`. Any other is an outage. */
export function isRefusal(error: unknown): error is ActorwireError {
  return error instanceof ActorwireError && error.expose && !isTransient(error);
}
