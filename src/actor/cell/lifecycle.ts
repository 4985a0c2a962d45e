/*
 * The life of the actor behind one address:
 *
 *   starting ─► running ─► stopping ─► stopped
 *       ▲          │
 *       └─ restarting
 *
 * A stop or a failure only marks a change as due. The cell calls `advance` between two turns, so
 * that no hook ever runs in the middle of a handler. Hooks run in no caller's async context.
 */
import { detachedContext } from '../../core/async-context.js';
import { markClock, now, startTimer } from '../../core/env.js';
import { failure } from '../../core/errors.js';
import type { Cancel } from '../../core/sink.js';
import { quote } from '../../core/text.js';
import { tracing } from '../../core/tracing.js';
import type { Instance } from '../instance/instance.js';
import { SystemMessage, type Mailbox } from '../mailbox/mailbox.js';
import { STOP_TIMEOUT, type SupervisionDirective } from '../options.js';
import type { Status } from '../status.js';
import type { Supervisor } from './supervisor.js';

/** What a lifecycle needs of its cell. */
export interface LifecycleOwner {
  readonly kind: string;
  readonly status: Status;
  readonly mailbox: Pick<Mailbox, 'refusal' | 'close'>;
  wake(): void;
  createInstance(): Instance;
  afterQueuedMail(then: () => void): void;
  stopChildren(): Promise<unknown>;
  escalate(error: unknown): void;
  /** Is called when a stop has taken longer than `timeout`. */
  stopTimedOut(timeout: number): void;
  /** Is called once, just before the state becomes `stopped`. */
  leaveParent(): void;
}

export class Lifecycle {
  readonly #cell: LifecycleOwner;
  readonly #supervisor: Supervisor | undefined;
  /** There is none during a restart, nor from the moment that a stop is certain. */
  instance: Instance | undefined;
  /** Whether `advance` must be called before the actor takes more mail. */
  isChangeDue = true;
  #due: 'start' | 'restart' | 'fail' | undefined = 'start';
  #stop: StopRequest | undefined;
  /** Resolves when the last instance's children and `stopped` hook are done. */
  #retirement: Promise<void> | undefined;
  #cancelRestartTimer: Cancel | undefined;
  /** During the backoff before a restart, this says whether the clock that it waits on is gone. */
  #wasClockSwapped: (() => boolean) | undefined;

  constructor(cell: LifecycleOwner, instance: Instance, supervisor: Supervisor | undefined) {
    this.#cell = cell;
    this.instance = instance;
    this.#supervisor = supervisor;
  }

  /** Whether no start, restart or stop lies ahead, not even after a drain. */
  get isSteady(): boolean {
    return !this.#due && !this.#stop;
  }

  /** Whether the `stopping` hook would be obeyed if it refused now. */
  get mayRefuseStop(): boolean {
    return this.#stop?.mayRefuse ?? false;
  }

  get restarts(): number {
    return this.#supervisor?.restarts ?? 0;
  }

  /** Makes the change that is due. */
  advance(instance: Instance): void {
    const change = this.#due;
    this.#due = undefined;
    this.isChangeDue = this.#stop?.isDue ?? false;
    detachedContext().runInAsyncScope(() => {
      if (change === 'start') this.#start(instance);
      else if (change === 'restart') this.#restart();
      else if (change === 'fail') this.end();
      else if (this.#stop) this.#askToStop(instance, this.#stop);
    });
  }

  /** Cuts a backoff short if a test has swapped the clock, since its timer may then never fire. */
  checkBackoff(): void {
    if (!this.#wasClockSwapped?.()) return;
    this.#cancelRestartTimer?.();
    detachedContext().runInAsyncScope(this.#revive, this);
  }

  stop(drain: boolean, mayRefuse: boolean, timeout: number): Promise<boolean> {
    if (this.#cell.status.state === 'stopped') return Promise.resolve(true);
    const stop = this.#requestStop(timeout);
    stop.mayRefuse &&= mayRefuse;
    const makeDue = (): void => {
      // The stop may have been refused while the mail drained.
      if (this.#stop !== stop) return;
      stop.isDue = this.isChangeDue = true;
      // Between two instances there is no `stopping` hook to ask.
      if (!this.instance) this.end();
      this.#cell.wake();
    };
    if (drain) this.#cell.afterQueuedMail(makeDue);
    else makeDue();
    return stop.outcome;
  }

  /** Acts on an error of the running instance. One that failed to start cannot be resumed. */
  supervise(error: unknown, whileStarting: boolean): void {
    // A child may escalate while the instance that spawned it retires.
    if (!this.instance) return;
    const directive = this.#decide(error);
    if (directive !== 'resume' || whileStarting) this.obey(directive, error);
  }

  /** Restarts the actor, or for any other directive stops it, whatever its own strategy says. */
  obey(directive: SupervisionDirective, error: unknown): void {
    this.#cell.status.lastFailure = error;
    if (this.#due !== 'fail') this.#due = directive === 'restart' ? 'restart' : 'fail';
    this.isChangeDue = true;
    if (directive === 'escalate') this.#cell.escalate(error);
    this.#cell.wake();
  }

  /** Closes the mailbox and retires the instance. Nothing can refuse the stop after this. */
  end(): void {
    const { mailbox, status } = this.#cell;
    if (mailbox.refusal) return;
    this.#cancelRestartTimer?.();
    this.#wasClockSwapped = undefined;
    // No one asked for a stop that supervision chose, but it needs a deadline too.
    if (!this.#stop) this.#requestStop(STOP_TIMEOUT);
    const message = `Actor ${quote(status.name)} has stopped, and takes no more mail.`;
    detachedContext().runInAsyncScope(() => {
      mailbox.close(() => failure('CLOSED', message, status.lastFailure));
      void this.#retire().then(() => this.finish());
      status.set('stopping');
    });
  }

  /** Marks the actor as stopped, whether or not its `stopped` hook has ended. */
  finish(): void {
    if (this.#cell.status.state === 'stopped') return;
    this.#cell.leaveParent();
    this.#cell.status.set('stopped');
    this.#stop?.settle(true);
  }

  #start(instance: Instance): void {
    instance.hasStarted = true;
    const started = (): unknown => instance.callHook('started');
    const onStarted = (): void => {
      if (!instance.ended && !this.#due) this.#cell.status.set('running');
    };
    instance.handle(new SystemMessage('started', started, onStarted));
  }

  #requestStop(timeout: number): StopRequest {
    const stop = (this.#stop ??= new StopRequest());
    stop.limit(timeout, () => this.#cell.stopTimedOut(timeout));
    return stop;
  }

  #askToStop(instance: Instance, stop: StopRequest): void {
    const { status } = this.#cell;
    const stopping = (): unknown => instance.callHook('stopping');
    const decide = (verdict: unknown): void => {
      if (instance.ended) return;
      if (verdict !== false || !stop.mayRefuse) return this.end();
      this.#stop = undefined;
      this.isChangeDue = this.#due !== undefined;
      status.set('running');
      stop.settle(false);
    };
    status.set('stopping');
    if (!instance.ended) instance.handle(new SystemMessage('stopping', stopping, decide));
  }

  #decide(error: unknown): SupervisionDirective {
    try {
      return this.#supervisor?.decide(error) ?? 'resume';
    } catch (strategyError) {
      this.#cell.status.reportThrown('strategy', strategyError);
      return 'stop';
    }
  }

  #restart(): void {
    const { mailbox, status, kind } = this.#cell;
    if (this.#stop?.isDue) return this.end();
    const delay = this.#supervisor?.nextRestartDelay(now());
    if (delay === undefined) {
      const message = `Actor ${quote(status.name)} reached maxRestarts, and was stopped.`;
      status.report(failure('FAILED', message, status.lastFailure));
      return this.end();
    }
    tracing.tracer?.restarted(kind);
    const retirement = this.#retire();
    // Retiring fails the instance's askers, and one of them may have stopped the actor.
    if (mailbox.refusal) return;
    status.set('restarting');
    void retirement.then(() => {
      if (mailbox.refusal) return;
      this.#wasClockSwapped = markClock();
      this.#cancelRestartTimer = startTimer(delay, () => this.#revive());
    });
  }

  #revive(): void {
    const { status } = this.#cell;
    this.#wasClockSwapped = undefined;
    try {
      this.instance = this.#cell.createInstance();
    } catch (error) {
      status.lastFailure = error;
      status.reportThrown('constructor', error);
      return this.#restart();
    }
    this.#due = 'start';
    this.isChangeDue = true;
    status.lastFailure = undefined;
    status.set('starting');
    this.#cell.wake();
  }

  /** Ends the instance's work, then its children, then runs its `stopped` hook. */
  #retire(): Promise<void> {
    const { instance } = this;
    if (!instance) return this.#retirement ?? Promise.resolve();
    this.instance = undefined;
    // The promise is stored first, since ending the instance runs askers' code, which may come back here.
    this.#retirement = Promise.resolve()
      .then(() => this.#cell.stopChildren())
      .then(() => (instance.hasStarted ? this.#runStopped(instance) : undefined));
    instance.end();
    return this.#retirement;
  }

  /** A stop has a deadline of its own. A restart waits as long for the hook, and then goes on. */
  #runStopped(instance: Instance): Promise<void> {
    const { mailbox, status } = this.#cell;
    return new Promise((resolve) => {
      const giveUp = (): void => {
        const message = `Actor ${quote(status.name)} restarts without its "stopped" hook, which did not end within ${STOP_TIMEOUT} ms.`;
        status.report(failure('TIMEOUT', message));
        resolve();
      };
      const cancelTimer = mailbox.refusal ? undefined : startTimer(STOP_TIMEOUT, giveUp);
      this.#cancelRestartTimer = cancelTimer;
      void new Promise((settle) => settle(instance.callHook('stopped')))
        .catch((error: unknown) => status.reportThrown('stopped', error))
        .then(() => resolve(cancelTimer?.()));
    });
  }
}

/** A stop that was asked for and has not yet happened or been refused. All who ask share it. */
class StopRequest {
  /** Resolves to true if the actor stopped, and to false if it refused. */
  readonly outcome: Promise<boolean>;
  /** Whether the stop may happen now, since no mail is left to drain. */
  isDue = false;
  mayRefuse = true;
  #resolve: (stopped: boolean) => void = () => {};
  readonly #timers: Cancel[] = [];

  constructor() {
    this.outcome = new Promise((resolve) => (this.#resolve = resolve));
  }

  /** Adds one asker's deadline. The first to expire ends the stop, and so cancels the others. */
  limit(timeout: number, expire: () => void): void {
    if (timeout !== Infinity) this.#timers.push(startTimer(timeout, expire));
  }

  settle(stopped: boolean): void {
    for (const cancel of this.#timers) cancel();
    this.#resolve(stopped);
  }
}
