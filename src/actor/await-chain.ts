/*
 * A critical section must wait for whoever holds the actor, unless the holder is the one asking.
 * Browsers have no async context to tell the two apart, but an async stack trace lists the functions
 * that await the running code. So each holder is awaited by a function whose name can be looked for.
 * Where the engine keeps no such trace, nothing is found, and the section's deadline ends the wait.
 */

export type Settle = (failed: boolean, outcome: unknown) => void;

/** No two that are in use share a name, so the holder of one actor cannot pass for another's. */
export type Awaiter = (promise: PromiseLike<unknown>, settle: Settle) => Promise<void>;

const NAME = 'actorwire_hold_';
const TRACE_DEPTH = 100;
const MAX_SPARE = 4096;
const spare: Awaiter[] = [];
let built = 0;

/** Awaits `promise`. Until that settles, {@link currentAwaiter} inside it names the result. */
export function awaitByName(promise: PromiseLike<unknown>, settle: Settle): Awaiter {
  const awaiter = spare.pop() ?? buildAwaiter(NAME + built++);
  void awaiter(promise, settle);
  return awaiter;
}

/** The name of the awaiter that awaits the running code, if one does. */
export function currentAwaiter(): string | undefined {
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
