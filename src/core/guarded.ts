import { isObservable, Observable, Subscriber } from 'rxjs';
import type { Observer, Operator, OperatorFunction, Subscription, TeardownLogic } from 'rxjs';
import { ActorwireError, failure, logError, type Report } from './errors.js';

type Callback<T> = ((value: T) => void) | null;

/**
 * An Observable whose subscribers cannot crash the process. RxJS rethrows from a timer whatever a
 * subscriber throws or leaves unhandled; this reports it instead, also after `pipe`.
 */
export class Guarded<T> extends Observable<T> {
  readonly #report: Report;

  constructor(subscribe?: (subscriber: Subscriber<T>) => TeardownLogic, report: Report = logError) {
    super(subscribe && ((subscriber) => subscribe(new Shield(subscriber, report))));
    this.#report = report;
  }

  /** @internal Most operators of RxJS 7 build their result through this. */
  override lift<R>(operator?: Operator<T, R>): Observable<R> {
    return Object.assign(new Guarded<R>(undefined, this.#report), { source: this, operator });
  }

  /** @internal Some operators, such as `endWith` and users' own, build a plain Observable instead. */
  override pipe(...operators: OperatorFunction<never, unknown>[]): Observable<never> {
    const piped = super.pipe(...(operators as [])) as Observable<never>;
    // Wrapping the result of `publish` would hide its `connect` method.
    const needsGuard = isObservable(piped) && !(piped instanceof Guarded || 'connect' in piped);
    return (needsGuard ? guarded(piped, this.#report) : piped) as Observable<never>;
  }

  /** @internal */
  override subscribe(
    next?: Partial<Observer<T>> | Callback<T>,
    error?: Callback<unknown>,
    complete?: (() => void) | null,
  ): Subscription {
    const observer = typeof next === 'object' && next ? next : { next, error, complete };
    // An operator's own subscriber passes errors down its chain, and must stay linked to it.
    if ('add' in observer) return super.subscribe(observer as Partial<Observer<T>>);

    const report = (cause: unknown): void => this.#report(subscriberFailed(cause));
    const guard =
      <V>(callback: ((value: V) => unknown) | null | undefined) =>
      (value: V): void => {
        try {
          const result = callback?.call(observer, value);
          if (result instanceof Promise) result.catch(report);
        } catch (cause) {
          report(cause);
        }
      };
    const unhandled = (cause: unknown): void => {
      // Streams end with CLOSED at every orderly shutdown, so that error is not worth a report.
      if (!(cause instanceof ActorwireError && cause.code === 'CLOSED')) report(cause);
    };
    return super.subscribe({
      next: guard(observer.next),
      error: guard(observer.error ?? unhandled),
      complete: guard<void>(observer.complete),
    });
  }
}

/** RxJS throws what a subscriber's teardown throws at whoever emitted. This reports it instead. */
class Shield<T> extends Subscriber<T> {
  constructor(
    subscriber: Subscriber<T>,
    private readonly report: Report,
  ) {
    super(subscriber);
  }

  override next(value: T): void {
    this.#attempt(super.next, value);
  }

  override error(error: unknown): void {
    this.#attempt(super.error, error);
  }

  override complete(): void {
    this.#attempt(super.complete, undefined);
  }

  #attempt<V>(notify: (value: V) => void, value: V): void {
    try {
      notify.call(this, value);
    } catch (cause) {
      this.report(subscriberFailed(cause));
    }
  }
}

function subscriberFailed(cause: unknown): ActorwireError {
  return failure('FAILED', 'A subscriber threw or left an error unhandled.', cause);
}

/** A read-only, guarded view of a Subject or any other source. */
export function guarded<T>(source: Observable<T>, report?: Report): Observable<T> {
  return new Guarded((subscriber) => source.subscribe(subscriber), report);
}
