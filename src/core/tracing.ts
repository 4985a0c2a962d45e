/*
 * The seam for `actorwire/otel`. The library starts its spans through `tracing.tracer`, which is
 * undefined until that entry sets it, so an untraced call pays for one property read.
 */
import { sharedAcrossBuilds } from './shared.js';

/** What a span measures. */
export type Operation =
  'client request' | 'server request' | 'remote call' | 'store' | 'send' | 'query';

export interface Span {
  /** The span's context as text, for another thread or process to continue the trace from. */
  readonly carrier: string | undefined;
  /** Runs `work` with this span as the parent of the spans that it starts. */
  run<T>(work: () => T): T;
  end(error?: unknown): void;
}

/** The two spans of one message to an actor: its wait in the mailbox, and then its handler. */
export interface MessageTrace {
  /** The handler's span as text, for a worker to continue the trace from. */
  readonly carrier: string | undefined;
  /** Ends the wait, and runs `work` in the handler's span. */
  handle(work: () => void): void;
  /** Ends whichever span is open. It is harmless when repeated. */
  end(error?: unknown): void;
}

export interface Tracer {
  /**
   * The parent is the active span, except that a `server request` has only its `carrier` for one.
   * @param name - A name from the program, such as a request's. It is never an id or a payload.
   * @param carrier - From the span in another thread or process that asked for this work.
   * @param entity - The name that was given to `spawnEntities`, for work of those entities.
   */
  start(operation: Operation, name: string, carrier?: string, entity?: string): Span;
  /**
   * Starts the wait of a message that is being sent now.
   * @param kind - The name of the actor's class.
   */
  message(kind: string, message: string, carrier?: string, entity?: string): MessageTrace;
  /** Counts a restart of an actor of this class. */
  restarted(kind: string): void;
}

export const tracing = /* @__PURE__ */ sharedAcrossBuilds<{ tracer: Tracer | undefined }>(
  'tracing',
  () => ({ tracer: undefined }),
);
