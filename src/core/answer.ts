import { isObservable, takeWhile, type Observable } from 'rxjs';
import { logError } from './errors.js';
import { discard, iteratorOf } from './host-streams.js';
import { Reply } from './reply.js';
import type { Cancel, Sink } from './sink.js';
import { onNextSlice, sliceIsSpent } from './time-slice.js';

/** What a handler may return to answer with `T`: a value, a stream of them, or a promise of either. */
export type Answer<T> =
  T | Observable<T> | AsyncIterable<T> | PromiseLike<T | Observable<T> | AsyncIterable<T>>;

/** The values that the caller gets from a handler that returns `Result`. */
export type Answered<Result> =
  Result extends Observable<infer T>
    ? T
    : Result extends AsyncIterable<infer T>
      ? T
      : Result extends PromiseLike<infer T>
        ? Answered<T>
        : Result;

/** Tells how an answer is to be read. A `Reply` is both a stream and a promise, and counts as a stream. */
export function kindOf(answer: unknown): 'value' | 'promise' | 'observable' | 'iterable' {
  if (typeof answer !== 'object' || answer === null) return 'value';
  if (answer instanceof Promise) return 'promise';
  if (isObservable(answer)) return 'observable';
  if (Symbol.asyncIterator in answer) return 'iterable';
  return 'then' in answer && typeof answer.then === 'function' ? 'promise' : 'value';
}

/** Sends any kind of answer into a sink. */
export function pipeAnswer<T>(answer: Answer<T>, sink: Sink<T>): Cancel | undefined {
  switch (kindOf(answer)) {
    case 'value':
      sink.finishing?.();
      void sink.next(answer as T);
      if (!sink.closed) sink.complete();
      return undefined;
    case 'promise':
      return forwardPromise(answer as PromiseLike<Answer<T>>, sink);
    case 'observable':
      return forwardObservable(answer as Observable<T>, sink);
    case 'iterable':
      return forwardIterable(answer as AsyncIterable<T>, sink);
  }
}

function forwardPromise<T>(promise: PromiseLike<Answer<T>>, sink: Sink<T>): Cancel {
  let cancelled = false;
  let cancelInner: Cancel | undefined;
  Promise.resolve<unknown>(promise).then(
    (answer) => {
      if (cancelled) return discard(answer);
      try {
        cancelInner = pipeAnswer(answer as Answer<T>, sink);
      } catch (error) {
        // The answer had the shape of a stream, but reading it threw.
        sink.error(error);
      }
      // The first value may itself have led to the cancellation.
      if (cancelled) cancelInner?.();
    },
    (error: unknown) => {
      if (!cancelled) sink.error(error);
    },
  );
  return () => {
    cancelled = true;
    cancelInner?.();
  };
}

function forwardObservable<T>(source: Observable<T>, sink: Sink<T>): Cancel | undefined {
  if (source instanceof Reply) return (source as Reply<T>).start(sink);
  sink.streaming?.();
  const subscription = source.pipe(takeWhile(() => !sink.closed)).subscribe({
    next: (value) => void sink.next(value),
    error: (error: unknown) => sink.error(error),
    complete: () => {
      if (!sink.closed) sink.complete();
    },
  });
  return () => {
    try {
      subscription.unsubscribe();
    } catch (teardownError) {
      logError(teardownError);
    }
  };
}

function forwardIterable<T>(source: AsyncIterable<T>, sink: Sink<T>): Cancel {
  let ended = false;
  let iterator: AsyncIterator<T> | undefined;

  const pull = async (): Promise<void> => {
    iterator = iteratorOf(source);
    while (!ended) {
      const step = await iterator.next();
      if (step.done) return;
      if (ended) return discard(step.value);
      const pause = sink.next(step.value);
      if (pause) await pause;
      if (sliceIsSpent()) await new Promise<void>(onNextSlice);
    }
  };
  const end = (tell: () => void): void => {
    if (ended) return;
    ended = true;
    tell();
  };
  const release = async (): Promise<void> => {
    await iterator?.return?.();
  };

  sink.streaming?.();
  pull().then(
    () => end(() => sink.complete()),
    (error: unknown) => end(() => sink.error(error)),
  );
  return () => end(() => void release().catch(logError));
}
