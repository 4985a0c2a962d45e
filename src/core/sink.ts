/**
 * Where an answer goes. It is an RxJS observer without the cost of a subscription, plus a way to
 * push back. After `error` or `complete`, or once cancelled, a producer calls nothing more.
 */
export interface Sink<T> {
  /**
   * Returns a promise, which never rejects, to ask for a pause until it resolves. Iterables obey;
   * an Observable cannot. A sink that wraps another must return that one's promise.
   */
  next(value: T): Promise<void> | void;
  error(error: unknown): void;
  complete(): void;
  /** The work is done, and only its one value and `complete` are still to come. */
  finishing?(): void;
  /** The answer is a stream, which may stay silent. A producer may call this twice, or not at all. */
  streaming?(): void;
  /** True once the sink wants no more. It stops a source that emits before it can be cancelled. */
  readonly closed?: boolean;
  /** True if the caller awaits the answer, and so gets nothing before the last value. */
  readonly isAwaited?: boolean;
}

/** Stops the work. Harmless when repeated, and after the work has ended. */
export type Cancel = () => void;

/** Starts the work. It may answer before it returns, and reports errors to the sink alone. */
export type Producer<T> = (sink: Sink<T>) => Cancel | undefined;
