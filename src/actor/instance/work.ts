import type { Observable, Subscription } from 'rxjs';
import { kindOf, pipeAnswer } from '../../core/answer.js';
import { microtask } from '../../core/env.js';
import { LazySignal } from '../../core/lazy-signal.js';
import type { CallContext } from '../../core/to-reply.js';
import { keepForLater, untilCancelled } from './await-chain.js';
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
  return work instanceof Promise ? keepForLater(work) : work;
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
      answer = await untilCancelled(answer as PromiseLike<unknown>, (cancel) => task.add(cancel));
    }
    if (task.closed) return;
    await new Promise<void>((complete, error) => {
      task.add(() => complete());
      task.add(pipeAnswer(answer, { next: () => {}, error, complete }));
    });
  } catch (error) {
    if (task.closed) return;
    instance.cell.status.reportThrown(label, error);
    if (!instance.ended) instance.cell.supervise(error);
  }
  finished = true;
  task.unsubscribe();
}
