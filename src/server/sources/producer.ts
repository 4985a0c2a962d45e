import { ActorwireError, isTransient } from '../../core/errors.js';

/** What fills a stream on this node: a source or a query, with one value of its params. */
export interface StreamProducer {
  /** Broadcasts to its stream may be lost or out of order, so it must load again. */
  startOver(): void;
  stop(): void;
}

/** Ends the stream for its watchers. */
export type Refuse = (error: ActorwireError) => void;

/** Whether the application meant an error for the watchers, as `NOT_FOUND`. Any other is an outage. */
export function isRefusal(error: unknown): error is ActorwireError {
  return error instanceof ActorwireError && error.expose && !isTransient(error);
}
