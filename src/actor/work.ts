import type { Observable, Subscription } from 'rxjs';
import { kindOf, pipeAnswer } from '../core/answer.js';
import { microtask } from '../core/event-loop.js';
import { LazySignal } from '../core/lazy-signal.js';
import type { CallContext } from '../core/to-reply.js';
import type { Instance } from './instance.js';

/** Work for `spawn` and `wait`. A function gets a signal that is aborted if the work is cancelled. */
export type ActorWork =
  | PromiseLike<unknown>
  | Observable<unknown>
  | AsyncIterable<unknown>
  | ((context: CallContext) => unknown);

export function spawnWork(instance: Instance, work: ActorWork): Subscription {
  const [task, adopted] = [instance.newTask(), adopt(work)];
  // Starting later keeps a critical section of this work from counting as the caller's own.
  microtask(() => void run(instance, task, 'spawn', adopted));
  return task;
}

export function waitForWork(instance: Instance, work: ActorWork): Subscription {
  const [task, adopted] = [instance.newTask(), adopt(work)];
  void instance.lock.section('wait', () => run(instance, task, 'wait', adopted), true);
  return task;
}

/** A promise is running already, and may reject before anything listens to it. */
function adopt(work: ActorWork): ActorWork {
  if (!(work instanceof Promise)) return work;
  // A plain `catch` beside the later `then` would fork the chain, and traces end at a fork.
  const settled = work.then(
    (value: unknown) => () => value,
    (error: unknown) => () => Promise.reject(error),
  );
  return () => settled.then((replay) => replay());
}

/** Resolves when the work ends or is cancelled. */
async function run(
  instance: Instance,
  task: Subscription,
  label: string,
  work: ActorWork,
): Promise<void> {
  if (task.closed) return;
  const context = new LazySignal();
  let finished = false;
  task.add(() => finished || context.abort());
  try {
    let answer = typeof work === 'function' ? work(context) : work;
    if (kindOf(answer) === 'promise') {
      // A trace can follow this chain, so a section that the work asks for is known as its own.
      answer = await new Promise((resolve, reject) => {
        (answer as PromiseLike<unknown>).then(resolve, reject);
        task.add(() => resolve(undefined));
      });
    }
    if (task.closed) return;
    await new Promise<void>((complete, error) => {
      task.add(() => complete());
      task.add(pipeAnswer(answer, { next: () => {}, error, complete }));
    });
  } catch (error) {
    if (task.closed) return;
    instance.cell.report(label, error);
    if (!instance.ended) instance.cell.supervise(error);
  }
  finished = true;
  task.unsubscribe();
}
