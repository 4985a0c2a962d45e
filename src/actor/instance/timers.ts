/* Turns that an actor gives itself: now, after a delay, or again and again. */
import type { Subscription } from 'rxjs';
import { captureContext, detachedContext } from '../../core/async-context.js';
import { startTicker, startTimer } from '../../core/env.js';
import { checkOption, checkPeriod, MAX_DELAY } from '../../core/options.js';
import { SystemMessage, type SystemMessageOptions } from '../mailbox/mailbox.js';
import type { Instance } from './instance.js';

export function notify(instance: Instance, message: string, args: unknown[]): Subscription {
  const task = instance.newTask();
  const run = (): unknown => instance.dispatch(message, args);
  queueTurn(instance, task, message, run, { args, context: captureContext() });
  return task;
}

/** @param args - The arguments, if `run` sends the message that `label` names. */
export function runLater(
  instance: Instance,
  delay: number,
  label: string,
  run: () => unknown,
  args?: unknown[],
): Subscription {
  checkOption('delay', delay, delay >= 0 && delay <= MAX_DELAY, `from 0 to ${MAX_DELAY}`);
  const task = instance.newTask();
  const fire = (): void => queueTurn(instance, task, label, run, { args });
  // A timer may outlive the caller whose message set it, so it does not keep that caller's context.
  task.add(detachedContext().runInAsyncScope(() => startTimer(delay, fire)));
  return task;
}

export function runInterval(instance: Instance, period: number, run: () => unknown): Subscription {
  checkPeriod('period', period);
  const task = instance.newTask();
  let tick: SystemMessage | undefined;
  const fire = (): void => {
    if (tick || task.closed) return;
    tick = new SystemMessage('runInterval', run, () => (tick = undefined));
    instance.cell.mailbox.next(tick);
  };
  const cancelTimer = detachedContext().runInAsyncScope(() => startTicker(period, fire));
  task.add(() => {
    cancelTimer();
    tick?.cancel();
  });
  return task;
}

function queueTurn(
  instance: Instance,
  task: Subscription,
  label: string,
  run: () => unknown,
  options: SystemMessageOptions,
): void {
  if (task.closed) return;
  const turn = new SystemMessage(label, run, () => task.unsubscribe(), options);
  task.add(() => turn.cancel());
  instance.cell.mailbox.next(turn);
}
