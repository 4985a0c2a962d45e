/*
 * A critical section must wait for whoever holds the actor, unless the holder is the one asking.
 * Browsers have no async context to tell the two apart, but an async stack trace lists the functions
 * that await the running code. So each holder is awaited by a function whose name can be looked for.
 * Where the engine keeps no such trace, nothing is found, and the section's deadline ends the wait.
 */

type Awaiter = (
  promise: PromiseLike<unknown>,
  settle: (failed: boolean, outcome: unknown) => void,
) => Promise<void>;

const NAME = 'actorwire_hold_';
const TRACE_DEPTH = 100;
const awaiters: Awaiter[] = [];

/** The function that awaits holders nested `depth` deep. */
export function awaiterAt(depth: number): Awaiter {
  // A computed key names the function in a way that minifiers keep.
  return (awaiters[depth] ??= {
    async [NAME + depth](...[promise, settle]: Parameters<Awaiter>): Promise<void> {
      let outcome;
      try {
        outcome = await promise;
      } catch (error) {
        return settle(true, error);
      }
      settle(false, outcome);
    },
  }[NAME + depth] as Awaiter);
}

/** The depth of the holder that awaits the running code, if one does. */
export function awaitedAtDepth(): number | undefined {
  const usualDepth: unknown = Reflect.get(Error, 'stackTraceLimit');
  Reflect.set(Error, 'stackTraceLimit', TRACE_DEPTH);
  const { stack = '' } = new Error();
  Reflect.set(Error, 'stackTraceLimit', usualDepth);
  const depth = new RegExp(`async\\W.*${NAME}(\\d+)`).exec(stack)?.[1];
  return depth === undefined ? undefined : Number(depth);
}
