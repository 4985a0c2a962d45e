import { now, startTimer } from '../../core/env.js';
import { abandon } from '../cell/cell.js';
import type { Runtime } from './runtime.js';
import { drainsOf } from './settle.js';

// Mail leads to more mail. A drain follows it only so far, since some actors never fall silent.
const MAX_DRAIN_HOPS = 8;

/** Lets all actors handle their queued mail, stops them, and abandons those left at the deadline. */
export async function shutDown(runtime: Runtime, timeout: number): Promise<void> {
  const { roots } = runtime;
  const startedAt = now();
  // Queued mail may need other actors, so none stops until all have drained, or half the time is up.
  await drain(runtime, timeout / 2);
  runtime.acceptsActors = false;
  const stops = [...roots].map((cell) => cell.stop(!cell.isIdle, false, Infinity));
  const elapsed = Math.max(now() - startedAt, 0);
  const cancel = startTimer(Math.max(timeout - elapsed, 1), () => abandon([...roots], timeout));
  await Promise.all(stops);
  cancel();
}

async function drain({ roots, backlogs }: Runtime, timeout: number): Promise<void> {
  let cancel = (): void => {};
  const timeUp = new Promise<false>((end) => (cancel = startTimer(timeout, () => end(false))));
  for (let hop = 0; hop < MAX_DRAIN_HOPS; hop++) {
    const arrivals = [...backlogs].flatMap((backlog) => backlog.whenPlaced());
    if (arrivals.length > 0 && !(await Promise.race([Promise.all(arrivals), timeUp]))) break;
    const drains = drainsOf(roots);
    if (drains.length === 0 || !(await Promise.race([Promise.all(drains), timeUp]))) break;
  }
  cancel();
}
