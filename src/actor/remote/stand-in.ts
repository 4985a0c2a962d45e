/*
 * A stand-in is the local actor behind the address of a worker's. It sends one message at a time and
 * holds its own mailbox until the worker's is free. So mail that waits, its deadlines, pools and
 * supervision all stay on this side, and none of it is lost with a thread.
 */
import { failure, type ActorwireError } from '../../core/errors.js';
import { Reply } from '../../core/reply.js';
import { quote } from '../../core/text.js';
import { Actor, FORWARD, HOST } from '../actor.js';
import type { Addr } from '../addr.js';
import type { Instance } from '../instance.js';
import type { SpawnOptions } from '../spawn-options.js';
import { STOP_TIMEOUT } from '../stop-request.js';
import type { ActorSystem } from '../system.js';
import { OutgoingCalls } from './calls.js';
import { receive, send, uncloneable } from './frames.js';
import type { FromWorker, Request, Thread } from './frames.js';
import { unpackError } from './packed-error.js';

// How long a thread may take to notice that it is terminated, before it is ended without `stopped`.
const STUCK_AFTER = 500;

/** How to run an actor in workers. Its `name` is `'worker'` by default. */
export interface WorkerActorOptions<A> extends SpawnOptions<A> {
  /**
   * How many workers share the address and its queue.
   * @default 1
   */
  readonly size?: number;
}

export function spawnStandIns<A>(
  system: ActorSystem,
  startThread: () => Thread,
  { size = 1, name = 'worker', supervision = 'resume', ...rest }: WorkerActorOptions<A>,
): Addr<A> {
  const options = { ...rest, name, supervision } as SpawnOptions<StandIn>;
  const factory = (): StandIn => new StandIn(startThread);
  const addr =
    size === 1 ? system.spawn(factory, options) : system.spawnPool(size, factory, options);
  return addr as Addr<unknown> as Addr<A>;
}

// Its members are private or symbols, since any other would shadow a message of that name.
class StandIn extends Actor<StandIn> {
  readonly #startThread: () => Thread;
  /** Missing once the worker has died. */
  #link: { readonly thread: Thread; readonly calls: OutgoingCalls } | undefined;
  #hasStopped = false;
  /** Ends the wait for `ready` or `free`. */
  #resume: () => void = () => {};
  #kill: () => unknown = () => {};

  constructor(startThread: () => Thread) {
    super();
    this.#startThread = startThread;
  }

  [FORWARD](message: string, args: readonly unknown[]): unknown {
    const holdUntilFree = <T>(post: () => T): T => {
      try {
        const result = post();
        const free = this.#nextNews();
        void this.#instance.lock.section(message, () => free);
        return result;
      } catch (cause) {
        throw uncloneable(`An argument of ${quote(message)}`, cause);
      }
    };
    const link = this.#link;
    if (!link) throw this.#death();
    if (!this.#instance.isAsked) {
      return holdUntilFree(() => send(link.thread, { kind: 'tell', message, args }));
    }
    return Reply.from((sink) => {
      try {
        return holdUntilFree(() => link.calls.start({ kind: 'ask', message, args }, sink));
      } catch (error) {
        sink.error(error);
        return undefined;
      }
    });
  }

  protected override async started(): Promise<void> {
    const thread = this.#startThread();
    const { cell } = this.#instance;
    this.#link = { thread, calls: new OutgoingCalls(thread) };
    // Past its deadline, a stop does not wait for the `stopped` hook.
    const watch = cell.state$.subscribe({ complete: () => this.#kill() });
    this.#kill = (): unknown => {
      watch.unsubscribe();
      this.#disconnect(failure('CLOSED', `The worker of ${quote(cell.name)} was ended.`));
      return thread.kill();
    };
    thread.onDeath((cause) => this.#onDeath(cause));
    receive<FromWorker>(thread, (frame) => this.#receive(frame));
    await this.#nextNews();
    await this.#request({ kind: 'start', name: cell.name, askTimeout: cell.askTimeout });
  }

  protected override async stopping(): Promise<boolean> {
    const mayRefuse = this.#instance.cell.mayRefuseStop;
    return (await this.#request({ kind: 'stop', mayRefuse })) !== false;
  }

  protected override async stopped(): Promise<void> {
    if (!this.#hasStopped) {
      const stuck = setTimeout(this.#kill, STUCK_AFTER);
      // A restart goes on without a hook that hangs, and must not leave its thread behind.
      const isRestart = !this.#instance.cell.mailbox.refusal;
      const overdue = isRestart ? setTimeout(this.#kill, STOP_TIMEOUT) : undefined;
      await this.#request({ kind: 'terminate' }, () => clearTimeout(stuck));
      clearTimeout(stuck);
      clearTimeout(overdue);
    }
    await this.#kill();
  }

  get #instance(): Instance {
    return this[HOST] as Instance;
  }

  #nextNews(): Promise<void> {
    return new Promise((resolve) => (this.#resume = resolve));
  }

  /** Gives the last value, or nothing if the thread is gone, which is dealt with where it is noticed. */
  #request(request: Request, onValue?: () => void): Promise<unknown> {
    return new Promise((resolve, reject) => {
      if (!this.#link) return resolve(undefined);
      let last: unknown;
      this.#link.calls.start(request, {
        next: (value) => ((last = value), onValue?.()),
        error: (error) => (this.#link ? reject(error) : resolve(undefined)),
        complete: () => resolve(last),
      });
    });
  }

  #receive(frame: FromWorker): void {
    if (!this.#link) return;
    const { cell, ended } = this.#instance;
    switch (frame.kind) {
      case 'ready':
      case 'free':
        return this.#resume();
      case 'stopped':
        this.#hasStopped = true;
        if (!ended) void cell.terminate();
        return;
      case 'report':
        return cell.runtime.errors.report(unpackError(frame.error) as ActorwireError);
      case 'supervise':
        return ended ? undefined : cell.supervise(unpackError(frame.error));
      case 'deadLetter': {
        const { actor, message, args } = frame;
        const error = unpackError(frame.error) as ActorwireError;
        return cell.runtime.announce(cell, { actor, message, args, error }, false);
      }
      default:
        return this.#link.calls.receive(frame);
    }
  }

  #onDeath(cause: unknown): void {
    if (!this.#link) return;
    const { cell, ended } = this.#instance;
    const error = this.#death(cause);
    if (!ended) cell.obey('restart', error);
    this.#disconnect(error);
    cell.runtime.errors.report(error);
  }

  #death(cause?: unknown): ActorwireError {
    const name = quote(this.#instance.cell.name);
    return failure('CLOSED', `The worker of ${name} died. What it had begun is lost.`, cause);
  }

  #disconnect(error: ActorwireError): void {
    const link = this.#link;
    this.#link = undefined;
    link?.calls.failAll(error);
    this.#resume();
  }
}
