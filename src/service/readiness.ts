/*
 * Readiness is how a busy service pushes back: each layer is ready when it and the service inside
 * it are. Waiting for it reserves nothing, so whoever is told "ready" must call at once or ask again.
 */
import { pipeAnswer } from '../core/answer.js';
import { captureContext } from '../core/async-context.js';
import { LinkedList, ListNode } from '../core/linked-list.js';
import { Reply } from '../core/reply.js';
import type { Cancel, Sink } from '../core/sink.js';
import { ContextSink, ForwardingCall, refuse } from './call.js';
import type { Service } from './service.js';

/** Why a service will never be ready. The error is boxed, since anything can be thrown. */
export interface Failure {
  readonly error: unknown;
}

/** The key of the method behind {@link checkWait}. It cannot clash with a member of a user's service. */
export const CHECK = /* @__PURE__ */ Symbol('check');

/** The half of a service that says when it can take a call. */
export interface Readiness extends Pick<Service<never, unknown>, 'isReady' | 'ready'> {
  [CHECK]?(): Failure | undefined;
}

/**
 * Makes sure that a wait for `readiness` can end, by asking every layer inside it. It returns the
 * failure of a service that is gone for good. Layers also take the chance to restart timers that
 * were set on a fake clock which has been removed, since the wait may depend on those.
 */
export function checkWait(readiness: Readiness): Failure | undefined {
  if (readiness[CHECK]) return readiness[CHECK]();
  if (readiness.isReady) return undefined;
  // Any other service can only show that it is gone by failing `ready()` at once.
  let failure: Failure | undefined;
  const watch = new ReadyWatch(
    () => {},
    (error) => (failure = { error }),
  );
  watch.start(readiness);
  watch.cancel();
  return failure;
}

/** The readiness of `inner`, for a layer whose calls wait on timers. See {@link checkWait}. */
export function withTimers(inner: Readiness, followClock: () => void): Readiness {
  return {
    get isReady() {
      return inner.isReady;
    },
    ready: () => inner.ready(),
    [CHECK]: () => {
      followClock();
      return checkWait(inner);
    },
  };
}

export function answerReady(sink: Sink<void>): undefined {
  pipeAnswer(undefined, sink);
  return undefined;
}

export const ALWAYS_READY: Readiness = { isReady: true, ready: () => Reply.from(answerReady) };

/** A caller of `ready()` that waits in a queue. Its sink answers in that caller's async context. */
export class Waiter extends ListNode {
  readonly sink: Sink<void>;

  constructor(sink: Sink<void>) {
    super();
    this.sink = new ContextSink(sink, captureContext());
  }
}

/**
 * One wait for readiness, whose callbacks run in the async context that it was built in.
 * Store it before `start`, since a callback may run at once.
 */
export class ReadyWatch {
  readonly #call: ForwardingCall<void>;

  constructor(onReady: () => void, onError: (error: unknown) => void) {
    const sink = { next: () => this.#call.complete(), complete: onReady, error: onError };
    this.#call = new ForwardingCall(new ContextSink(sink, captureContext()));
  }

  start(readiness: Readiness): Cancel {
    return this.#call.start(askReady, readiness);
  }

  cancel(): void {
    this.#call.cancel();
  }
}

function askReady(readiness: Readiness, sink: Sink<void>): Cancel | undefined {
  let reply;
  try {
    reply = readiness.ready();
  } catch (error) {
    return refuse(sink, error);
  }
  return pipeAnswer(reply, sink);
}

/** Ready while a predicate holds. Its owner calls `notify` whenever that may have become true. */
export class Condition implements Readiness {
  readonly #waiters = new LinkedList<Waiter>();
  readonly #holds: () => boolean;
  #failure: Failure | undefined;
  #notifying = false;

  constructor(holds: () => boolean) {
    this.#holds = holds;
  }

  get isReady(): boolean {
    return !this.#failure && this.#holds();
  }

  ready(): Reply<void> {
    return Reply.from((sink) => {
      if (this.#failure) return refuse(sink, this.#failure.error);
      if (this.#holds()) return answerReady(sink);
      const waiter = new Waiter(sink);
      this.#waiters.push(waiter);
      return () => void this.#waiters.remove(waiter);
    });
  }

  [CHECK](): Failure | undefined {
    return this.#failure;
  }

  /** Wakes one waiter at a time, since each may take the room that it was told of. */
  notify(): void {
    if (this.#notifying) return;
    this.#notifying = true;
    while (this.#waiters.size > 0 && this.isReady) answerReady(this.#waiters.shift()!.sink);
    this.#notifying = false;
  }

  /** Fails the waits that are pending, and all later ones. */
  fail(error: unknown): void {
    this.#failure = { error };
    while (this.#waiters.size > 0) this.#waiters.shift()!.sink.error(error);
  }
}

/** Ready when all of the parts are ready at the same moment. */
export function allReady(parts: readonly Readiness[]): Readiness {
  return joined(parts, Infinity);
}

/**
 * As {@link allReady}, for parts that other callers compete for. Two busy queues may never have room
 * at the same moment, so `ready()` does not go back to a part that has answered it twice.
 */
export function allReadyInTurn(parts: readonly Readiness[]): Readiness {
  return joined(parts, 2);
}

function joined(parts: readonly Readiness[], maxWaits: number): Readiness {
  const firstFailure = (): Failure | undefined => {
    let failure: Failure | undefined;
    for (const part of parts) failure ??= checkWait(part);
    return failure;
  };
  return {
    get isReady() {
      return parts.every((part) => part.isReady);
    },
    ready: () =>
      Reply.from((sink) => {
        let watch: ReadyWatch | undefined;
        const waits = parts.map(() => 0);
        const awaitNext = (answered?: number): void => {
          const failure = firstFailure();
          if (failure) return sink.error(failure.error);
          const missing = parts.findIndex(
            (part, index) => index !== answered && waits[index]! < maxWaits && !part.isReady,
          );
          if (missing < 0) return answerReady(sink);
          waits[missing]!++;
          watch = new ReadyWatch(
            () => awaitNext(missing),
            (error) => sink.error(error),
          );
          watch.start(parts[missing]!);
        };
        awaitNext();
        return () => watch?.cancel();
      }),
    [CHECK]: firstFailure,
  };
}
