import { Subscription, type Observable } from 'rxjs';
import { failure } from '../core/errors.js';
import { checkOption, checkPeriod, MAX_DELAY } from '../core/options.js';
import { dispatch, type AnyActor } from './actor.js';
import type { Addr } from './addr.js';
import type { ActorEvent, SubscribeOptions } from './broker.js';
import type { Instance } from './instance.js';
import { Chore } from './mail.js';
import type { MessageArgs, MessageName, MessageTaking } from './messages.js';
import type { SpawnOptions } from './spawn-options.js';
import { feedStream, type StreamHandler } from './stream-feed.js';
import type { ActorSystem } from './system.js';
import { spawnWork, waitForWork, type ActorWork } from './work.js';

/**
 * What an actor can do besides answering. Unsubscribe from what a method returns to cancel it;
 * a stop or a restart does so too.
 */
export class ActorContext<Self> {
  readonly #instance: Instance;

  /** @internal */
  constructor(instance: Instance) {
    this.#instance = instance;
  }

  /** This actor's own address. */
  get self(): Addr<Self> {
    return this.#instance.cell.addr as Addr<Self>;
  }

  /** The system that this actor runs in. */
  get system(): ActorSystem {
    return this.#instance.cell.runtime.system;
  }

  /**
   * Aborted when the asker of the current message cancels, or the actor is ended under it.
   * A handler that runs beside other mail must read it before its first `await`.
   */
  get signal(): AbortSignal {
    return this.#instance.signal;
  }

  /** Queues a message for this instance. */
  notify<Name extends MessageName<Self>>(
    message: Name,
    ...args: MessageArgs<Self, Name>
  ): Subscription {
    const task = this.#instance.newTask();
    this.#takeTurn(task, message, () => dispatch(this.#instance.actor, message, args));
    return task;
  }

  /** Queues a message for this instance after `delay`. */
  notifyLater<Name extends MessageName<Self>>(
    delay: number,
    message: Name,
    ...args: MessageArgs<Self, Name>
  ): Subscription {
    return this.#later(delay, message, () => dispatch(this.#instance.actor, message, args));
  }

  /** Gives `run` a turn after `delay`. */
  runLater(delay: number, run: () => unknown): Subscription {
    return this.#later(delay, 'runLater', run);
  }

  /** Gives `run` a turn every `period`. A tick is skipped while the last one waits or runs. */
  runInterval(period: number, run: () => unknown): Subscription {
    checkPeriod('period', period);
    const task = this.#instance.newTask();
    let tick: Chore | undefined;
    const timer = setInterval(() => {
      if (tick) return;
      tick = new Chore('runInterval', run, () => (tick = undefined));
      this.#instance.cell.mailbox.next(tick);
    }, period);
    task.add(() => {
      clearInterval(timer);
      tick?.cancel();
    });
    return task;
  }

  /** Runs `work` beside the mail. Its error is supervised like a handler's. */
  spawn(work: ActorWork): Subscription {
    return spawnWork(this.#instance, work);
  }

  /** Holds all mail until `work` ends. */
  wait(work: ActorWork): Subscription {
    return waitForWork(this.#instance, work);
  }

  /** Feeds a stream to the actor, one turn per item. An iterable is pulled as fast as it is handled. */
  addStream<T>(source: Observable<T> | AsyncIterable<T>, handler: StreamHandler<T>): Subscription {
    return feedStream(this.#instance, source, handler);
  }

  /**
   * Runs one part of a concurrent handler alone: no message, timer, stream item or other section
   * starts until it ends. Sections run in the order asked.
   */
  criticalSection<T>(run: () => T): Promise<Awaited<T>> {
    const instance = this.#instance;
    return instance.lock.section('criticalSection', () => instance.cell.runSection(instance, run));
  }

  /** Spawns an actor that stops when this one stops or restarts. */
  spawnChild<A extends AnyActor>(
    factory: () => A,
    options: SpawnOptions<NoInfer<A>> = {},
  ): Addr<A> {
    const { cell, ended } = this.#instance;
    if (ended) throw failure('CLOSED', 'A stopped actor cannot spawn children.');
    return cell.spawnChild(factory, options);
  }

  /** Has each payload of `event` sent to `message`. It lasts across restarts, until the actor stops. */
  subscribe<T>(
    event: ActorEvent<T>,
    message: MessageTaking<Self, [T]>,
    options: SubscribeOptions = {},
  ): Subscription {
    const { cell, ended } = this.#instance;
    return ended
      ? Subscription.EMPTY
      : cell.runtime.broker(event).subscribe(cell, message, options);
  }

  #later(delay: number, label: string, run: () => unknown): Subscription {
    checkOption('delay', delay, delay >= 0 && delay <= MAX_DELAY, `from 0 to ${MAX_DELAY}`);
    const task = this.#instance.newTask();
    const timer = setTimeout(() => this.#takeTurn(task, label, run), delay);
    task.add(() => clearTimeout(timer));
    return task;
  }

  #takeTurn(task: Subscription, label: string, run: () => unknown): void {
    if (task.closed) return;
    const chore = new Chore(label, run, () => task.unsubscribe());
    task.add(() => chore.cancel());
    this.#instance.cell.mailbox.next(chore);
  }
}
