import { failure } from './errors.js';
import { Guarded } from './guarded.js';
import type { Producer, Sink } from './sink.js';

/**
 * A cold Observable that can also be awaited. Each subscription sends the request, and
 * unsubscribing cancels it. Awaiting sends it once, however often, and gives the last value.
 */
export class Reply<T> extends Guarded<T> implements Promise<T> {
  /** @internal Sends the request without the cost of a subscription. */
  readonly start: Producer<T>;
  #outcome: Promise<T> | undefined;

  private constructor(start: Producer<T>) {
    super(start);
    this.start = start;
  }

  /** @internal */
  static from<T>(start: Producer<T>): Reply<T> {
    return new Reply(start);
  }

  /** Lets a reply stand wherever a `Promise` is asked for. */
  get [Symbol.toStringTag](): string {
    return 'Reply';
  }

  /** Sends the request if it was not awaited before. Rejects with `EMPTY` if no value comes. */
  then<Value = T, Recovered = never>(
    onValue?: ((value: T) => Value | PromiseLike<Value>) | null,
    onError?: ((error: unknown) => Recovered | PromiseLike<Recovered>) | null,
  ): Promise<Value | Recovered> {
    this.#outcome ??= new Promise<T>((resolve, reject) => {
      this.start(new LastValue(resolve, reject));
    });
    return this.#outcome.then(onValue, onError);
  }

  /** As `Promise.catch`. */
  catch<Recovered = never>(
    onError?: ((error: unknown) => Recovered | PromiseLike<Recovered>) | null,
  ): Promise<T | Recovered> {
    return this.then(undefined, onError);
  }

  /** As `Promise.finally`. */
  finally(onSettled?: (() => void) | null): Promise<T> {
    return this.then().finally(onSettled);
  }
}

class LastValue<T> implements Sink<T> {
  #hasValue = false;
  #value: T | undefined;

  constructor(
    private readonly resolve: (value: T) => void,
    readonly error: (error: unknown) => void,
  ) {}

  next(value: T): void {
    this.#hasValue = true;
    this.#value = value;
  }

  complete(): void {
    if (this.#hasValue) this.resolve(this.#value as T);
    else this.error(failure('EMPTY', 'The reply had no value. Subscribe instead.'));
  }
}
