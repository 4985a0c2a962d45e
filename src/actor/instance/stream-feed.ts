import type { Observable, Subscription } from 'rxjs';
import { pipeAnswer } from '../../core/answer.js';
import { captureContext, type AsyncContext } from '../../core/async-context.js';
import { failure } from '../../core/errors.js';
import { discard } from '../../core/host-streams.js';
import { checkCount } from '../../core/options.js';
import { SystemMessage } from '../mailbox/mailbox.js';
import type { Instance } from './instance.js';

/** What an actor does with a stream. Each hook takes a turn, as a message does. */
export interface StreamHandler<T> {
  /** Runs before the first item. */
  readonly started?: (() => unknown) | undefined;
  /** Runs for each item. */
  readonly next: (item: T) => unknown;
  /** Runs after the last item, with the stream's error if it had one. Without it, that is supervised. */
  readonly finished?: ((error?: unknown) => unknown) | undefined;
  /**
   * An Observable cannot be slowed. Past this many unhandled items it ends with `MAILBOX_FULL`.
   * @default 65_536
   */
  readonly maxQueued?: number | undefined;
}

export function feedStream<T>(
  instance: Instance,
  source: Observable<T> | AsyncIterable<T>,
  handler: StreamHandler<T>,
): Subscription {
  const maxQueued = checkCount('maxQueued', handler.maxQueued ?? 65_536);
  const task = instance.newTask();
  if (task.closed) {
    discard(source);
    return task;
  }
  const queued = new Set<SystemMessage>();
  let ended = false;
  let stopSource: (() => void) | undefined = undefined;

  const post = (work: () => unknown, onEnd?: () => void, context?: AsyncContext): void => {
    const turn: SystemMessage = new SystemMessage(
      'addStream',
      work,
      () => {
        queued.delete(turn);
        onEnd?.();
      },
      { context },
    );
    queued.add(turn);
    instance.cell.mailbox.next(turn);
  };
  const end = (failed: boolean, error?: unknown): void => {
    ended = true;
    stopSource?.();
    const finish = (): unknown => {
      if (failed && !handler.finished) throw error;
      return handler.finished?.(error);
    };
    post(finish, () => task.unsubscribe());
  };

  task.add(() => queued.forEach((turn) => turn.cancel()));
  if (handler.started) post(() => handler.started?.());
  stopSource = pipeAnswer<T>(source, {
    get closed() {
      return ended || task.closed;
    },
    next: (item) => {
      if (queued.size < maxQueued) {
        // An item is handled in the context that emitted it, as a message is in its sender's.
        return new Promise((done) => post(() => handler.next(item), done, captureContext()));
      }
      end(true, failure('MAILBOX_FULL', `A stream ran ${maxQueued} items ahead of its actor.`));
    },
    error: (error) => end(true, error),
    complete: () => end(false),
  });
  task.add(stopSource);
  return task;
}
