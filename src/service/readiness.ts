import { pipeAnswer } from '../core/answer.js';
import { ListNode, LinkedList } from '../core/linked-list.js';
import { Reply } from '../core/reply.js';
import type { Cancel, Sink } from '../core/sink.js';
import { Relay } from './relay.js';
import type { Service } from './service.js';
import { refuse } from './start.js';

/** The half of a service that says when it can take a call. */
export type Readiness = Pick<Service<never, unknown>, 'isReady' | 'ready'>;

export function answerReady(sink: Sink<void>): undefined {
  pipeAnswer(undefined, sink);
  return undefined;
}

export const ALWAYS_READY: Readiness = { isReady: true, ready: () => Reply.from(answerReady) };

/** Whoever waits in a line for `ready()` to answer. */
export class Waiter extends ListNode {
  constructor(readonly sink: Sink<void>) {
    super();
  }
}

/** One wait for readiness. Store it before `start`, since a callback may run at once. */
export class Watch {
  readonly #relay: Relay<void>;

  constructor(onReady: () => void, onError: (error: unknown) => void) {
    this.#relay = new Relay({
      next: () => this.#relay.complete(),
      complete: onReady,
      error: onError,
    });
  }

  start(readiness: Readiness): Cancel {
    return this.#relay.send(askReady, readiness);
  }

  cancel(): void {
    this.#relay.cancel();
  }
}

/** The error that `ready()` fails with at once, if it does. */
export function knownFailure(readiness: Readiness): unknown {
  let found: unknown;
  const watch = new Watch(
    () => {},
    (error) => (found = error),
  );
  watch.start(readiness);
  watch.cancel();
  return found;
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

/** Readiness that follows a test. Its owner calls `notify` whenever the test may have come true. */
export class Condition implements Readiness {
  readonly #waiters = new LinkedList<Waiter>();
  readonly #holds: () => boolean;
  #failure: { readonly error: unknown } | undefined;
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

  /** Wakes one waiter at a time, since each may take the room that it was told of. */
  notify(): void {
    if (this.#notifying) return;
    this.#notifying = true;
    while (this.#waiters.size > 0 && this.isReady) answerReady(this.#waiters.shift()!.sink);
    this.#notifying = false;
  }

  /** Fails every wait, now and from now on. */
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
 * As {@link allReady}, for parts that others compete for. Two busy lines may never give their turns
 * at the same moment, so `ready()` does not go back to a part that has answered it twice.
 */
export function allReadyInTurn(parts: readonly Readiness[]): Readiness {
  return joined(parts, 2);
}

function joined(parts: readonly Readiness[], maxWaits: number): Readiness {
  return {
    get isReady() {
      return parts.every((part) => part.isReady);
    },
    ready: () =>
      Reply.from((sink) => {
        let watch: Watch | undefined;
        const waits = parts.map(() => 0);
        const check = (answered?: number): void => {
          const missing = parts.findIndex(
            (part, index) => index !== answered && waits[index]! < maxWaits && !part.isReady,
          );
          if (missing < 0) return answerReady(sink);
          waits[missing]!++;
          watch = new Watch(
            () => check(missing),
            (error) => sink.error(error),
          );
          watch.start(parts[missing]!);
        };
        check();
        return () => watch?.cancel();
      }),
  };
}
