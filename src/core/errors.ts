import type { $ZodIssue } from 'zod/v4/core';

/** The codes that the library raises. An application may use any other string for its own errors. */
export type ErrorCode =
  | 'TIMEOUT'
  | 'OVERLOADED'
  | 'CLOSED'
  | 'MAILBOX_FULL'
  | 'INVALID'
  | 'TOO_LARGE'
  | 'UNAUTHORIZED'
  | 'OUTCOME_UNKNOWN'
  | 'REMOTE'
  | 'EMPTY'
  | 'UNAVAILABLE'
  | 'PROTOCOL'
  | 'FAILED'
  | (string & {});

/** Details of an {@link ActorwireError}. */
export interface ActorwireErrorOptions {
  /** What led to this error. It is never sent to a client. */
  readonly cause?: unknown;
  /** What zod found, for `INVALID`. */
  readonly issues?: readonly $ZodIssue[] | undefined;
  /** Details for the client. They are sent only if the request lists the code in its `errors`. */
  readonly data?: unknown;
  /**
   * Whether a client may see the code and the message when a handler throws this error.
   * @default true
   */
  readonly expose?: boolean | undefined;
}

const BRAND = /* @__PURE__ */ Symbol.for('actorwire.error');

/** Every error that the library raises. Throw one from a handler to send its code to the client. */
export class ActorwireError extends Error {
  /** Always `'ActorwireError'`, unless a subclass sets its own. */
  override readonly name: string = 'ActorwireError';
  /** Stable across releases, unlike the message. */
  readonly code: ErrorCode;
  /** What zod found, for `INVALID`. */
  declare readonly issues?: readonly $ZodIssue[];
  /** The details of an error that a request lists in its `errors`. */
  declare readonly data?: unknown;
  /** The name of the request that failed, on an error from `client.request` or from its handler. */
  declare readonly request?: string;
  /** Whether a client may see the code and the message. */
  readonly expose: boolean;

  constructor(code: ErrorCode, message: string, options: ActorwireErrorOptions = {}) {
    super(message, options);
    this.code = code;
    this.expose = options.expose ?? true;
    if (options.issues) this.issues = options.issues;
    if (options.data !== undefined) this.data = options.data;
    Object.defineProperty(this, BRAND, { value: true });
  }

  /** @internal The ESM and CJS builds each hold a copy of this class; `instanceof` tests a brand that both set. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    return this === ActorwireError ? BRAND in Object(value) : super[Symbol.hasInstance](value);
  }
}

/** An error of the library's own. Its message may name internals, so clients do not see it. */
export function failure(code: ErrorCode, message: string, cause?: unknown): ActorwireError {
  return new ActorwireError(code, message, {
    expose: false,
    ...(cause !== undefined && { cause }),
  });
}

/** Reports what user code threw, where there is no caller to throw it to. */
export type Report = (error: ActorwireError) => void;

/** Logs an error that has no caller or listener to go to, so that it is not lost in silence. */
export function logError(error: unknown): void {
  console.error('actorwire:', error);
}

const TRANSIENT = /^(TIMEOUT|OVERLOADED|MAILBOX_FULL|CLOSED|UNAVAILABLE|OUTCOME_UNKNOWN)$/;

/**
 * Whether the same work may succeed later. Such an error tells of trouble on the way, and says nothing
 * of what a handler or a check would have decided.
 */
export function isTransient(error: unknown): error is ActorwireError {
  return error instanceof ActorwireError && TRANSIENT.test(error.code);
}
