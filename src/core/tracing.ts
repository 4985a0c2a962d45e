/*
 * The seam for `actorwire/otel`. The library starts its spans through `tracing.tracer`, which is
 * undefined until that entry sets it, so an untraced call pays for one property read.
 */

/** What a span measures. */
export type Operation =
  'client request' | 'server request' | 'mailbox wait' | 'handler' | 'remote call' | 'store';

export interface Span {
  /** The span's context as text, for another thread or process to continue the trace from. */
  readonly carrier: string | undefined;
  /** Runs `work` with this span as the parent of the spans that it starts. */
  run<T>(work: () => T): T;
  end(error?: unknown): void;
}

export interface Tracer {
  /**
   * The parent is the active span, except that a `server request` has only its `carrier` for one.
   * @param name - A name from the program, such as a request's. It is never an id or a payload.
   * @param carrier - From the span in another thread or process that asked for this work.
   */
  start(operation: Operation, name: string, carrier?: string): Span;
}

export const tracing: { tracer: Tracer | undefined } = { tracer: undefined };
