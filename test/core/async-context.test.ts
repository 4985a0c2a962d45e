/* Every place where work waits has a row in PLACES. */
import { AsyncLocalStorage } from 'node:async_hooks';
import { toReply } from 'actorwire';
import { NEVER, type Observable } from 'rxjs';
import { expect, test } from 'vitest';
import { Deadlines } from '../../src/core/deadlines.js';
import { onNextSlice, sliceIsSpent } from '../../src/core/time-slice.js';

const CALLERS = ['ann', 'bob', 'cy'];
const storage = new AsyncLocalStorage<string>();

/** Whose context the running code is in. */
const who = () => storage.getStore();

/**
 * Sets up something that all callers share, and gives the call that each of them makes at once.
 * A call resolves to what `who()` gave wherever its work ran: one value, or an array of them.
 */
type Place = () => Call | Promise<Call>;
type Call = (caller: string) => PromiseLike<unknown>;

/** The values of an answer, and `who()` at each value and at its end. `await` would hide a leak. */
function answered(answer: Observable<unknown>) {
  return new Promise<unknown[]>((resolve) => {
    const seen: unknown[] = [];
    const end = () => resolve([...seen, who()]);
    answer.subscribe({ next: (value) => seen.push(value, who()), error: end, complete: end });
  });
}

const CORE: Record<string, Place> = {
  'a shared timer': () => {
    const deadlines = new Deadlines<() => void>(1, (expire) => expire());
    return () => new Promise((resolve) => deadlines.add(() => resolve(who())));
  },
  'the next time slice': () => () => {
    while (!sliceIsSpent());
    return new Promise((resolve) => onNextSlice(() => resolve(who())));
  },
  'a reply that a shared signal aborts': () => {
    const signal = AbortSignal.timeout(1);
    return () => answered(toReply(() => NEVER).with({ signal }));
  },
};

const PLACES: Record<string, Place> = {
  ...CORE,
};

test.each(Object.entries(PLACES))("%s keeps each caller's context", async (_name, setUp) => {
  const call = await storage.run('whoever set it up', setUp);
  const seen = await Promise.all(
    CALLERS.map((caller) => storage.run(caller, async () => await call(caller))),
  );
  expect(seen.map((stores) => [...new Set([stores].flat())])).toEqual(
    CALLERS.map((caller) => [caller]),
  );
});
