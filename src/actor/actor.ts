/*
 * The three classes that users write against. They share this file because each one's type names
 * the next: an `Actor` has an `ActorContext`, which has an `ActorSystem`, which spawns an `Actor`.
 * They only delegate. The work is done in mailbox/, instance/, cell/ and system/.
 */
import { AsyncSubject, Subscription, takeUntil, type Observable } from 'rxjs';
import { failure, type ActorwireError } from '../core/errors.js';
import { guarded } from '../core/guarded.js';
import { checkPeriod, checkTimeout } from '../core/options.js';
import type { Addr, MessageArgs, MessageName, MessageTaking } from './addr.js';
import { Cell } from './cell/cell.js';
import { PoolCell } from './cell/pool.js';
import { HOST, type Instance } from './instance/instance.js';
import { feedStream, type StreamHandler } from './instance/stream-feed.js';
import { notify, runInterval, runLater } from './instance/timers.js';
import { spawnWork, waitForWork, type ActorWork } from './instance/work.js';
import type { DeadLetter } from './mailbox/dead-letters.js';
import type { ActorKey, ActorSystemOptions, ShutdownOptions, SpawnOptions } from './options.js';
import type { ActorEvent, SubscribeOptions } from './system/broker.js';
import { inspect, type ActorSnapshot } from './system/inspection.js';
import { Runtime } from './system/runtime.js';
import { settle } from './system/settle.js';
import { shutDown } from './system/shutdown.js';

/**
 * State that one thing changes at a time. Public methods are the messages. One that returns a
 * promise holds the mailbox; one that returns an Observable or async iterable runs beside other mail.
 * @typeParam Self - The subclass itself, which types `this.ctx.self`.
 */
export abstract class Actor<Self> {
  /** @internal */
  [HOST]: { readonly context: unknown } | undefined = undefined;

  /** This actor's address, timers, streams and children. It is there from `started` on. */
  protected get ctx(): ActorContext<Self> {
    const host = this[HOST];
    if (host) return host.context as ActorContext<Self>;
    throw failure('INVALID', 'this.ctx is not there until the actor is spawned. Use started().');
  }

  /** Runs before the first message, and again after each restart. Mail waits for it. */
  protected started(): void | Promise<void> {}

  /** Runs when a stop is asked for. Return `false` to refuse, unless a parent or shutdown asks. */
  protected stopping(): boolean | void | Promise<boolean | void> {}

  /** Runs last, after timers, streams and children have ended, also before a restart. */
  protected stopped(): void | Promise<void> {}
}

/** An actor of any class. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- `Self` is invariant, so only `any` admits every actor.
export type AnyActor = Actor<any>;

/**
 * What an actor can do besides answering. Unsubscribe from what a method returns to cancel it;
 * a stop or a restart does so too.
 */
export class ActorContext<Self> {
  readonly #instance: Instance<Cell>;
  readonly #system: ActorSystem;

  /** @internal */
  constructor(instance: Instance<Cell>, system: ActorSystem) {
    this.#instance = instance;
    this.#system = system;
  }

  /** This actor's own address. */
  get self(): Addr<Self> {
    return this.#instance.cell.addr as Addr<Self>;
  }

  /** The system that this actor runs in. */
  get system(): ActorSystem {
    return this.#system;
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
    return notify(this.#instance, message, args);
  }

  /** Queues a message for this instance after `delay`. */
  notifyLater<Name extends MessageName<Self>>(
    delay: number,
    message: Name,
    ...args: MessageArgs<Self, Name>
  ): Subscription {
    const run = (): unknown => this.#instance.dispatch(message, args);
    return runLater(this.#instance, delay, message, run, args);
  }

  /** Gives `run` a turn after `delay`. */
  runLater(delay: number, run: () => unknown): Subscription {
    return runLater(this.#instance, delay, 'runLater', run);
  }

  /** Gives `run` a turn every `period`. A tick is skipped while the last one waits or runs. */
  runInterval(period: number, run: () => unknown): Subscription {
    return runInterval(this.#instance, period, run);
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
    return instance.lock.section('criticalSection', () => instance.runSection(run));
  }

  /** Spawns an actor that stops when this one stops or restarts. */
  spawnChild<A extends AnyActor>(
    factory: () => A,
    options: SpawnOptions<NoInfer<A>> = {},
  ): Addr<A> {
    const { cell, ended } = this.#instance;
    if (ended) throw failure('CLOSED', 'A stopped actor cannot spawn children.');
    const { runtime } = this.#system;
    return runtime.spawn(options.key, () => new Cell(runtime, cell, factory, options));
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
      : this.#system.runtime.broker(event).subscribe(cell, message, options);
  }
}

/** Owns actors: spawns them, finds them, carries their events and stops them all. */
export class ActorSystem {
  /** @internal */
  readonly runtime: Runtime;
  readonly #ended = new AsyncSubject<void>();
  #shutdown: Promise<void> | undefined;

  /** Errors that had no asker to go to, each as the `cause`. They are logged if no one listens. */
  readonly errors$: Observable<ActorwireError>;
  /** Messages that were never handled. */
  readonly deadLetters$: Observable<DeadLetter>;

  constructor({ askTimeout = 10_000 }: ActorSystemOptions = {}) {
    const runtime = new Runtime(
      checkTimeout('askTimeout', askTimeout),
      (instance) => new ActorContext(instance, this),
    );
    this.runtime = runtime;
    this.errors$ = runtime.errors.errors$;
    this.deadLetters$ = guarded(runtime.deadLetters.letters, runtime.errors.report);
  }

  /** Starts an actor. `factory` runs now, and again for each restart. */
  spawn<A extends AnyActor>(factory: () => A, options: SpawnOptions<NoInfer<A>> = {}): Addr<A> {
    const { runtime } = this;
    return runtime.spawn(options.key, () => new Cell(runtime, undefined, factory, options));
  }

  /** Starts `size` actors behind one address and one queue. An idle one takes the next message. */
  spawnPool<A extends AnyActor>(
    size: number,
    factory: () => A,
    options: SpawnOptions<NoInfer<A>> = {},
  ): Addr<A> {
    const { runtime } = this;
    return runtime.spawn(options.key, () => new PoolCell(runtime, size, factory, options));
  }

  /** The one actor of a class, which is started on first use and restarted when it fails. */
  singleton<A extends AnyActor>(type: new () => A): Addr<A> {
    const { runtime } = this;
    const build = (): Cell =>
      new Cell(runtime, undefined, () => new type(), { supervision: 'restart' });
    return runtime.lookup<A>(type) ?? runtime.spawn(type, build);
  }

  /** The actor or pool that was spawned with `key`, unless it has stopped. */
  lookup<A>(key: ActorKey<A>): Addr<A> | undefined {
    return this.runtime.lookup(key);
  }

  /** Sends `payload` to every subscriber of `event`. */
  publish<T>(event: ActorEvent<T>, payload: NoInfer<T>): void {
    this.runtime.broker(event).publish(payload);
  }

  /** Publishes, and waits until each subscribed actor has handled it. Rejects if one failed. */
  publishAndWait<T>(event: ActorEvent<T>, payload: NoInfer<T>): Promise<void> {
    return this.runtime.broker(event).publishAndWait(payload);
  }

  /** The payloads of `event`, for code outside any actor. It completes at shutdown. */
  observe<T>(event: ActorEvent<T>, options: SubscribeOptions = {}): Observable<T> {
    const payloads = this.runtime.broker(event).observe(options, this.runtime.errors.report);
    return payloads.pipe(takeUntil(this.#ended));
  }

  /**
   * The tree of actors now, and again every `period`. It costs nothing while no one subscribes.
   * @param period - 1000 by default.
   */
  inspect(period = 1000): Observable<readonly ActorSnapshot[]> {
    checkPeriod('period', period);
    const { roots, errors } = this.runtime;
    return guarded(inspect(roots, period), errors.report).pipe(takeUntil(this.#ended));
  }

  /**
   * Resolves once no mail, save, or due message, timer or alarm is left. It does not wait for what is
   * due later, such as a message's next attempt, nor for what is parked. A handler must not await it.
   */
  settled(): Promise<void> {
    return settle(this.runtime);
  }

  /** Handles the queued mail, then stops every actor. What is left at the deadline is terminated. */
  shutdown({ timeout = 5000 }: ShutdownOptions = {}): Promise<void> {
    checkPeriod('timeout', timeout);
    return (this.#shutdown ??= shutDown(this.runtime, timeout).then(() => {
      this.#ended.next();
      this.#ended.complete();
    }));
  }

  /** Calls `shutdown`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.shutdown();
  }
}
