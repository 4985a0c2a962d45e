/*
 * A proxy is the local actor behind a worker's address. It sends one message at a time and
 * holds its own mailbox until the worker's is free. So mail that waits, its deadlines, pools and
 * supervision all stay on this side, and none of it is lost with a thread.
 */
import { startTimer } from '../../core/env.js';
import { failure, type ActorwireError } from '../../core/errors.js';
import { Reply } from '../../core/reply.js';
import { quote } from '../../core/text.js';
import { Actor, type ActorSystem } from '../actor.js';
import type { Addr } from '../addr.js';
import { instanceOf, type Cell } from '../cell/cell.js';
import { FORWARD, type Instance } from '../instance/instance.js';
import { STOP_TIMEOUT, type SpawnOptions } from '../options.js';
import { OutgoingCalls } from './calls.js';
import { receive, send, uncloneable } from './frames.js';
import type { FromWorker, Request, Thread } from './frames.js';
import { unpackError } from './packed-error.js';
import { isObject, snapshot } from './values.js';

// How long a thread may take to notice that it is terminated, before it is ended without `stopped`.
const STUCK_AFTER = 500;

/** How to run an actor in workers. Its `name` is `'worker'` by default. */
export interface WorkerActorOptions<A> extends SpawnOptions<A> {
  /**
   * How many workers share the address and its queue.
   * @default 1
   */
  readonly size?: number | undefined;
}

export function spawnProxies<A>(
  system: ActorSystem,
  startThread: () => Thread,
  { size = 1, name = 'worker', supervision = 'resume', ...rest }: WorkerActorOptions<A>,
): Addr<A> {
  const options = { ...rest, name, supervision } as SpawnOptions<WorkerProxy>;
  const factory = (): WorkerProxy => new WorkerProxy(startThread);
  const addr =
    size === 1 ? system.spawn(factory, options) : system.spawnPool(size, factory, options);
  addr.copyArgs = copyArgs;
  return addr as Addr<unknown> as Addr<A>;
}

function copyArgs(args: readonly unknown[]): readonly unknown[] {
  try {
    return args.some(isObject) ? snapshot(args) : args;
  } catch {
    // Posting these arguments fails in the same way, and the sender is told then.
    return args;
  }
}

// The proxy's members are private or symbols, since any other would shadow a message of that name.
class WorkerProxy extends Actor<WorkerProxy> {
  readonly #startThread: () => Thread;
  /** It is cleared once the worker has died. */
  #worker: { readonly thread: Thread; readonly calls: OutgoingCalls } | undefined;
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
        const free = this.#nextEvent();
        void this.#instance.lock.section(message, () => free);
        return result;
      } catch (cause) {
        throw uncloneable(`An argument of ${quote(message)}`, cause);
      }
    };
    const worker = this.#worker;
    if (!worker) throw this.#death();
    const mail = this.#instance.currentMail;
    const carrier = mail?.trace?.carrier;
    if (!mail?.isAsk) {
      return holdUntilFree(() => send(worker.thread, { kind: 'tell', message, args, carrier }));
    }
    return Reply.from((sink) => {
      try {
        return holdUntilFree(() =>
          worker.calls.start({ kind: 'ask', message, args, carrier }, sink),
        );
      } catch (error) {
        sink.error(error);
        return undefined;
      }
    });
  }

  protected override async started(): Promise<void> {
    const thread = this.#startThread();
    const { cell } = this.#instance;
    this.#worker = { thread, calls: new OutgoingCalls(thread) };
    // Past its deadline, a stop does not wait for the `stopped` hook.
    const watch = cell.status.state$.subscribe({ complete: () => this.#kill() });
    this.#kill = (): unknown => {
      watch.unsubscribe();
      this.#disconnect(failure('CLOSED', `The worker of ${quote(cell.status.name)} was ended.`));
      return thread.kill();
    };
    thread.onDeath((cause) => this.#onDeath(cause));
    receive<FromWorker>(thread, (frame) => this.#receive(frame));
    this.#instance.obstacle = 'waits for its worker to call serveActor';
    await this.#nextEvent();
    this.#instance.obstacle = undefined;
    await this.#request({ kind: 'start', name: cell.status.name, askTimeout: cell.askTimeout });
  }

  protected override async stopping(): Promise<boolean> {
    const mayRefuse = this.#instance.cell.lifecycle.mayRefuseStop;
    return (await this.#request({ kind: 'stop', mayRefuse })) !== false;
  }

  protected override async stopped(): Promise<void> {
    if (!this.#hasStopped) {
      const cancelStuck = startTimer(STUCK_AFTER, this.#kill);
      // A restart goes on without a hook that hangs, and must not leave its thread behind.
      const isRestart = !this.#instance.cell.mailbox.refusal;
      const cancelOverdue = isRestart ? startTimer(STOP_TIMEOUT, this.#kill) : undefined;
      await this.#request({ kind: 'terminate' }, cancelStuck);
      cancelStuck();
      cancelOverdue?.();
    }
    await this.#kill();
  }

  get #instance(): Instance<Cell> {
    return instanceOf(this);
  }

  #nextEvent(): Promise<void> {
    return new Promise((resolve) => (this.#resume = resolve));
  }

  /** Gives the answer's last value, or nothing if the thread is gone. `#onDeath` reports that. */
  #request(request: Request, onValue?: () => void): Promise<unknown> {
    return new Promise((resolve, reject) => {
      if (!this.#worker) return resolve(undefined);
      let last: unknown;
      this.#worker.calls.start(request, {
        next: (value) => ((last = value), onValue?.()),
        error: (error) => (this.#worker ? reject(error) : resolve(undefined)),
        complete: () => resolve(last),
      });
    });
  }

  #receive(frame: FromWorker): void {
    if (!this.#worker) return;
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
        return cell.status.report(unpackError(frame.error) as ActorwireError);
      case 'supervise':
        return ended ? undefined : cell.supervise(unpackError(frame.error));
      case 'deadLetter': {
        const { actor, message, args } = frame;
        const error = unpackError(frame.error) as ActorwireError;
        return cell.runtime.deadLetters.announce(
          cell.status,
          { actor, message, args, error },
          false,
        );
      }
      default:
        return this.#worker.calls.receive(frame);
    }
  }

  #onDeath(cause: unknown): void {
    if (!this.#worker) return;
    const { cell, ended } = this.#instance;
    const error = this.#death(cause);
    if (!ended) cell.lifecycle.obey('restart', error);
    this.#disconnect(error);
    cell.status.report(error);
  }

  #death(cause?: unknown): ActorwireError {
    const { cell, obstacle } = this.#instance;
    const what = obstacle
      ? 'died before it called serveActor.'
      : 'died. What it had begun is lost.';
    return failure('CLOSED', `The worker of ${quote(cell.status.name)} ${what}`, cause);
  }

  #disconnect(error: ActorwireError): void {
    const worker = this.#worker;
    this.#worker = undefined;
    worker?.calls.failAll(error);
    this.#resume();
  }
}
