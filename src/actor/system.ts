import { AsyncSubject, takeUntil, type Observable } from 'rxjs';
import type { ActorwireError } from '../core/errors.js';
import { Guarded, guarded } from '../core/guarded.js';
import { checkPeriod, checkTimeout } from '../core/options.js';
import type { AnyActor } from './actor.js';
import type { Addr } from './addr.js';
import type { ActorEvent, SubscribeOptions } from './broker.js';
import { Cell } from './cell.js';
import { Inspector, type ActorSnapshot } from './inspection.js';
import { PoolCell } from './pool.js';
import type { ActorKey } from './registry.js';
import { Runtime, type DeadLetter } from './runtime.js';
import type { SpawnOptions } from './spawn-options.js';

// Mail leads to more mail. A drain follows it only so far, since some actors never fall silent.
const MAX_DRAIN_HOPS = 8;

/** Defaults for the actors of a system. */
export interface ActorSystemOptions {
  /**
   * How long an ask may wait for its turn. `Infinity` waits for good.
   * @default 10_000
   */
  readonly askTimeout?: number;
}

/** How to shut a system down. */
export interface ShutdownOptions {
  /**
   * How long queued mail and hooks may take before what is left is terminated.
   * @default 5000
   */
  readonly timeout?: number;
}

/** Owns actors: spawns them, finds them, carries their events and stops them all. */
export class ActorSystem {
  readonly #runtime: Runtime;
  readonly #ended = new AsyncSubject<void>();
  #shutdown: Promise<void> | undefined;

  /** Errors that had no asker to go to, each as the `cause`. They are logged if no one listens. */
  readonly errors$: Observable<ActorwireError>;
  /** Messages that were never handled. */
  readonly deadLetters$: Observable<DeadLetter>;

  constructor({ askTimeout = 10_000 }: ActorSystemOptions = {}) {
    const runtime = new Runtime(this, checkTimeout('askTimeout', askTimeout));
    this.#runtime = runtime;
    this.errors$ = runtime.errors.errors$;
    this.deadLetters$ = guarded(runtime.deadLetters, runtime.errors.report);
  }

  /** Starts an actor. `factory` runs now, and again for each restart. */
  spawn<A extends AnyActor>(factory: () => A, options: SpawnOptions<NoInfer<A>> = {}): Addr<A> {
    const runtime = this.#runtime;
    return runtime.spawn(options.key, () => new Cell(runtime, undefined, factory, options));
  }

  /** Starts `size` actors behind one address and one queue. An idle one takes the next message. */
  spawnPool<A extends AnyActor>(
    size: number,
    factory: () => A,
    options: SpawnOptions<NoInfer<A>> = {},
  ): Addr<A> {
    const runtime = this.#runtime;
    return runtime.spawn(options.key, () => new PoolCell(runtime, size, factory, options));
  }

  /** The one actor of a class, which is started on first use and restarted when it fails. */
  singleton<A extends AnyActor>(type: new () => A): Addr<A> {
    const runtime = this.#runtime;
    const build = (): Cell =>
      new Cell(runtime, undefined, () => new type(), { supervision: 'restart' });
    return (runtime.registry.find(type)?.addr as Addr<A> | undefined) ?? runtime.spawn(type, build);
  }

  /** The actor or pool that was spawned with `key`, unless it has stopped. */
  lookup<A>(key: ActorKey<A>): Addr<A> | undefined {
    return this.#runtime.registry.find(key)?.addr as Addr<A> | undefined;
  }

  /** Sends `payload` to every subscriber of `event`. */
  publish<T>(event: ActorEvent<T>, payload: NoInfer<T>): void {
    this.#runtime.broker(event).publish(payload);
  }

  /** Publishes, and waits until each subscribed actor has handled it. Rejects if one failed. */
  publishAndWait<T>(event: ActorEvent<T>, payload: NoInfer<T>): Promise<void> {
    return this.#runtime.broker(event).publishAndWait(payload);
  }

  /** The payloads of `event`, for code outside any actor. It completes at shutdown. */
  observe<T>(event: ActorEvent<T>, options: SubscribeOptions = {}): Observable<T> {
    const payloads = this.#runtime.broker(event).observe(options, this.#runtime.errors.report);
    return payloads.pipe(takeUntil(this.#ended));
  }

  /**
   * The tree of actors now, and again every `period`. It costs nothing while no one subscribes.
   * @param period - 1000 by default.
   */
  inspect(period = 1000): Observable<readonly ActorSnapshot[]> {
    checkPeriod('period', period);
    const { roots, errors } = this.#runtime;
    return new Guarded<readonly ActorSnapshot[]>((subscriber) => {
      const inspector = new Inspector();
      const emit = (): void => subscriber.next(inspector.snapshot(roots));
      const timer = setInterval(emit, period);
      emit();
      return () => {
        clearInterval(timer);
        inspector.close();
      };
    }, errors.report).pipe(takeUntil(this.#ended));
  }

  /** Handles the queued mail, then stops every actor. What is left at the deadline is terminated. */
  shutdown({ timeout = 5000 }: ShutdownOptions = {}): Promise<void> {
    checkPeriod('timeout', timeout);
    return (this.#shutdown ??= this.#stopAll(timeout));
  }

  /** Calls `shutdown`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.shutdown();
  }

  async #stopAll(timeout: number): Promise<void> {
    const runtime = this.#runtime;
    const deadline = performance.now() + timeout;
    // Queued mail may need other actors, so none stops until all have drained, or half the time is up.
    await this.#drain(timeout / 2);
    runtime.acceptsActors = false;
    const stops = [...runtime.roots].map((cell) => cell.stop(!cell.isIdle, false, Infinity));
    const timer = setTimeout(
      () => Cell.giveUp([...runtime.roots], timeout),
      Math.max(deadline - performance.now(), 1),
    );
    await Promise.all(stops);
    clearTimeout(timer);
    this.#ended.next();
    this.#ended.complete();
  }

  async #drain(timeout: number): Promise<void> {
    let timer;
    const timeUp = new Promise<false>((resolve) => (timer = setTimeout(resolve, timeout, false)));
    const drain = (cell: Cell): Promise<void> => new Promise((done) => cell.afterQueuedMail(done));
    const isBusy = (cell: Cell): boolean => !cell.isIdle && !cell.mailbox.refusal;
    for (let hop = 0; hop < MAX_DRAIN_HOPS; hop++) {
      const drains = [...this.#runtime.cells()].filter(isBusy).map(drain);
      if (drains.length === 0 || !(await Promise.race([Promise.all(drains), timeUp]))) break;
    }
    clearTimeout(timer);
  }
}
