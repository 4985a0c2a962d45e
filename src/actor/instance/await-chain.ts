/*
 * A critical section must wait for whoever holds the actor, unless the holder is the one asking.
 * Browsers have no async context to tell the two apart, but an async stack trace lists the functions
 * that await the running code. So each holder is awaited by a function whose name can be looked for.
 * Where the engine keeps no such trace, nothing is found, and the section's deadline ends the wait.
 */

export type Settle = (failed: boolean, outcome: unknown) => void;

/** A named function that awaits one holder. No two in use share a name, so the holder of one actor cannot pass for another's. */
export type Awaiter = (promise: PromiseLike<unknown>, settle: Settle) => Promise<void>;

const NAME = 'actorwire_hold_';
const TRACE_DEPTH = 100;
const MAX_SPARE = 4096;
const spare: Awaiter[] = [];
let built = 0;

/** Awaits `promise`. Until that settles, {@link findAwaiter} finds the result from the code that it waits for. */
export function awaitByName(promise: PromiseLike<unknown>, settle: Settle): Awaiter {
  const awaiter = spare.pop() ?? buildAwaiter(NAME + built++);
  void awaiter(promise, settle);
  return awaiter;
}

/** The one of `awaiters` that awaits the running code, if any does. */
export function findAwaiter(awaiters: readonly (Awaiter | undefined)[]): Awaiter | undefined {
  const name = currentAwaiterName();
  return name === undefined ? undefined : awaiters.find((awaiter) => awaiter?.name === name);
}

/**
 * Marks a promise as handled, and gives a function that takes up its outcome later. A plain `catch`
 * would give the promise a second listener, and a stack trace ends at a promise that has two.
 */
export function keepForLater(promise: Promise<unknown>): () => Promise<unknown> {
  const settled = promise.then(
    (value) => () => value,
    (error: unknown) => () => Promise.reject(error),
  );
  return () => settled.then((replay) => replay());
}

/** Follows `promise`, in a way that a stack trace can too, until `onCancel`'s callback ends the wait. */
export function untilCancelled(
  promise: PromiseLike<unknown>,
  onCancel: (cancel: () => void) => void,
): Promise<unknown> {
  return new Promise((resolve, reject) => {
    promise.then(resolve, reject);
    onCancel(() => resolve(undefined));
  });
}

function currentAwaiterName(): string | undefined {
  const usualDepth: unknown = Reflect.get(Error, 'stackTraceLimit');
  const usualFormat: unknown = Reflect.get(Error, 'prepareStackTrace');
  Reflect.set(Error, 'stackTraceLimit', TRACE_DEPTH);
  // Source map tools format traces slowly, and may rename functions.
  if (usualFormat) Reflect.set(Error, 'prepareStackTrace', undefined);
  const { stack = '' } = new Error();
  Reflect.set(Error, 'stackTraceLimit', usualDepth);
  if (usualFormat) Reflect.set(Error, 'prepareStackTrace', usualFormat);
  return new RegExp(`async\\W.*(${NAME}\\d+)`).exec(stack)?.[1];
}

function buildAwaiter(name: string): Awaiter {
  // A computed key names the function in a way that minifiers keep.
  const awaiter = {
    async [name](promise: PromiseLike<unknown>, settle: Settle): Promise<void> {
      let failed = false;
      let outcome;
      try {
        outcome = await promise;
      } catch (error) {
        failed = true;
        outcome = error;
      }
      settle(failed, outcome);
      if (spare.length < MAX_SPARE) spare.push(awaiter);
    },
  }[name] as Awaiter;
  return awaiter;
}
