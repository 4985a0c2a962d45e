import { captureContext } from './async-context.js';
import { startTimer } from './env.js';
import { failure } from './errors.js';
import { Guarded } from './guarded.js';
import { checkOption, checkTimeout } from './options.js';
import type { Cancel, Producer, Sink } from './sink.js';

/** When to give up on a {@link Reply}. Either way its work is cancelled, as by unsubscribing. */
export interface ReplyOptions {
  /** Fails the reply with the signal's `reason`. If it is aborted already, nothing is sent. */
  readonly signal?: AbortSignal | undefined;
  /**
   * Fails the reply with `TIMEOUT` this many milliseconds after it is sent, unless the caller has its
   * answer by then: the first value if it subscribes, and the last if it awaits.
   * @default Infinity
   */
  readonly timeout?: number | undefined;
}

/**
 * A cold Observable that can also be awaited. Each subscription sends the request, and
 * unsubscribing cancels it. Awaiting sends it once, however often, and gives the last value.
 */
export class Reply<T> extends Guarded<T> implements Promise<T> {
  /** @internal Sends the request without the cost of a subscription. */
  readonly start: Producer<T>;
  readonly #request: string | undefined;
  #outcome: Promise<T> | undefined;

  private constructor(start: Producer<T>, request: string | undefined) {
    super(start);
    this.start = start;
    this.#request = request;
  }

  /**
   * @internal
   * @param request - The name of the channel's request, which the reply's own errors then carry.
   */
  static from<T>(start: Producer<T>, request?: string): Reply<T> {
    return new Reply(start, request);
  }

  /** Lets a reply stand wherever a `Promise` is asked for. */
  get [Symbol.toStringTag](): string {
    return 'Reply';
  }

  /** The same request with a signal or a timeout, as a new reply. Nothing is sent yet. */
  with({ signal, timeout = Infinity }: ReplyOptions): Reply<T> {
    checkTimeout('timeout', timeout);
    checkOption('signal', signal, !signal || !!signal.addEventListener, 'an AbortSignal');
    const request = this.#request;
    return new Reply((sink) => startLimited(this.start, sink, signal, timeout, request), request);
  }

  /** Sends the request if it was not awaited before. Rejects with `EMPTY` if no value comes. */
  then<Value = T, Recovered = never>(
    onValue?: ((value: T) => Value | PromiseLike<Value>) | null,
    onError?: ((error: unknown) => Recovered | PromiseLike<Recovered>) | null,
  ): Promise<Value | Recovered> {
    this.#outcome ??= new Promise<T>((resolve, reject) => {
      this.start(new LastValue(resolve, reject, this.#request));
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

/** Starts the work, and gives up on it when the signal is aborted or the time is up. */
function startLimited<T>(
  start: Producer<T>,
  sink: Sink<T>,
  signal: AbortSignal | undefined,
  timeout: number,
  request: string | undefined,
): Cancel | undefined {
  if (signal?.aborted) return void sink.error(signal.reason);
  const context = captureContext();
  let ended = false;
  let cancelWork: Cancel | undefined = undefined;

  /** Returns false if the call had ended already. */
  const end = (): boolean => {
    cancelTimer?.();
    signal?.removeEventListener('abort', onAbort);
    return !ended && (ended = true);
  };
  const giveUp = (error: unknown): void => {
    if (!end()) return;
    cancelWork?.();
    sink.error(error);
  };
  const onAbort = (): void => context.runInAsyncScope(giveUp, undefined, signal?.reason);
  const onTimeout = (): void =>
    giveUp(failureOf(request, 'TIMEOUT', `No answer came within ${timeout} ms.`));

  const cancelTimer = timeout < Infinity ? startTimer(timeout, onTimeout) : undefined;
  signal?.addEventListener('abort', onAbort);
  cancelWork = start({
    get closed() {
      return ended || sink.closed;
    },
    isAwaited: sink.isAwaited,
    finishing: () => sink.finishing?.(),
    streaming: () => sink.streaming?.(),
    next: (value) => {
      if (!sink.isAwaited) cancelTimer?.();
      return ended ? undefined : sink.next(value);
    },
    error: (error) => end() && sink.error(error),
    complete: () => end() && sink.complete(),
  });
  // The signal may have been aborted, or the sink closed, while the work was starting.
  const cancel = (): void => (end(), cancelWork?.());
  if (ended || sink.closed) cancel();
  return cancel;
}

function failureOf(request: string | undefined, code: string, message: string): Error {
  return Object.assign(failure(code, message), request !== undefined && { request });
}

class LastValue<T> implements Sink<T> {
  #hasValue = false;
  #value: T | undefined;

  constructor(
    private readonly resolve: (value: T) => void,
    readonly error: (error: unknown) => void,
    private readonly request: string | undefined,
  ) {}

  get isAwaited(): boolean {
    return true;
  }

  next(value: T): void {
    this.#hasValue = true;
    this.#value = value;
  }

  complete(): void {
    if (this.#hasValue) this.resolve(this.#value as T);
    else this.error(failureOf(this.request, 'EMPTY', 'The reply had no value. Subscribe instead.'));
  }
}
