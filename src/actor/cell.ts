import { failure, type ActorwireError } from '../core/errors.js';
import { checkCount, checkTimeout } from '../core/options.js';
import { quote } from '../core/text.js';
import { dispatch, type AnyActor } from './actor.js';
import { Addr } from './addr.js';
import { Instance } from './instance.js';
import { Chore, type Mail } from './mail.js';
import { Mailbox, type MailboxOwner } from './mailbox.js';
import { Profile } from './profile.js';
import type { Runtime } from './runtime.js';
import type { SpawnOptions } from './spawn-options.js';
import { STOP_TIMEOUT, StopRequest } from './stop-request.js';
import { Supervisor, type SupervisionDirective } from './supervision.js';

const MAX_NAMED = 10;

/** What stands behind an address: a mailbox, and the lifecycle of the instances that serve it. */
export class Cell extends Profile implements MailboxOwner {
  readonly addr: Addr<unknown> = new Addr(this);
  readonly mailbox: Mailbox;
  readonly supervisor: Supervisor | undefined;
  children: Set<Cell> | undefined;
  /** Why it restarts or stopped, if an error led to that. */
  lastFailure: unknown;

  readonly #factory: () => AnyActor;
  /** Missing during a restart and from the moment that a stop is certain. */
  #instance: Instance | undefined;
  /** A change of lifecycle that comes before any more mail, once the running turn has ended. */
  #due: 'start' | 'restart' | 'fail' | undefined = 'start';
  #stop: StopRequest | undefined;
  /** Resolves when the last instance's children and `stopped` hook are done. */
  #retirement: Promise<void> | undefined;
  #restartTimer: ReturnType<typeof setTimeout> | undefined;

  constructor(
    runtime: Runtime,
    readonly parent: Cell | undefined,
    factory: () => AnyActor,
    options: Omit<SpawnOptions<never>, 'key'>,
  ) {
    super(runtime, checkTimeout('askTimeout', options.askTimeout ?? runtime.askTimeout));
    this.mailbox = new Mailbox(this, checkCount('capacity', options.capacity ?? 1024));
    this.supervisor = options.supervision && new Supervisor(options.supervision);
    this.#factory = factory;
    this.#instance = new Instance(this, factory());
    this.name = options.name ?? this.#instance.actor.constructor.name;
    (parent ? (parent.children ??= new Set()) : runtime.roots).add(this);
    this.wake();
  }

  /** Ends actors whose stop has outlasted its deadline. However many they are, it is one error. */
  static giveUp(cells: readonly Cell[], timeout: number): void {
    // A parent waits for its children, so the cause may be any of them.
    const stuck = [...(cells[0]?.runtime.cells(cells) ?? [])];
    const named = stuck.slice(0, MAX_NAMED).map((cell) => `${quote(cell.name)} ${cell.obstacle}`);
    if (stuck.length > MAX_NAMED) named.push(`and ${stuck.length - MAX_NAMED} more`);
    const message = `Terminated actors that did not stop within ${timeout} ms: ${named.join('; ')}.`;
    cells[0]?.runtime.errors.report(failure('TIMEOUT', message));
    for (const cell of cells) cell.#abandon();
  }

  get obstacle(): string {
    const holder = this.#instance?.holder;
    return holder === undefined ? `is ${this.state}` : `is held by ${quote(holder)}`;
  }

  step(): boolean {
    const instance = this.#instance;
    const isEnding = this.#due !== undefined || this.#stop?.isDue;
    if (!instance || (isEnding ? instance.isMidTurn : instance.holder !== undefined)) {
      this.mailbox.startDeadlines();
      return false;
    }
    if (this.#due) this.#changeLifecycle(instance, this.#due);
    else if (this.#stop?.isDue) this.#askToStop(instance, this.#stop);
    else return instance.startWaitingSection() || this.takeMail(instance);
    return true;
  }

  lags(): void {
    this.mailbox.startDeadlines();
  }

  protected takeMail(instance: Instance): boolean {
    const mail = this.mailbox.take();
    if (mail) instance.handle(mail);
    else this.parent?.childIsIdle();
    return mail !== undefined;
  }

  /** Runs the actor's code for one turn. The cell of an entity makes each turn a transaction. */
  runTurn({ actor }: Instance, mail: Mail): unknown {
    return mail instanceof Chore ? mail.work() : dispatch(actor, mail.message, mail.args);
  }

  /** Runs the function of a critical section, which an entity makes a transaction too. */
  runSection<T>(_instance: Instance, run: () => T): T {
    return run();
  }

  /** Whether mail given now would be handled next. */
  get isIdle(): boolean {
    const instance = this.#instance;
    const undisturbed = !this.#due && !this.#stop && this.mailbox.size === 0;
    return undisturbed && instance !== undefined && instance.isFree;
  }

  /** Whether the `stopping` hook would be obeyed if it refused now. */
  get mayRefuseStop(): boolean {
    return this.#stop?.mayRefuse ?? false;
  }

  spawnChild<A extends AnyActor>(factory: () => A, options: SpawnOptions<A>): Addr<A> {
    return this.runtime.spawn(options.key, () => new Cell(this.runtime, this, factory, options));
  }

  protected childIsIdle(): void {}

  protected childStopped(child: Cell, _failure: unknown): void {
    this.children?.delete(child);
  }

  /** Calls `then` once the mail that is queued now has had its turn, or never will. */
  afterQueuedMail(then: () => void): void {
    if (this.state === 'restarting' && this.mailbox.size === 0) then();
    else this.mailbox.next(new Chore('drain', () => {}, then));
  }

  stop(drain: boolean, mayRefuse: boolean, timeout: number): Promise<boolean> {
    if (this.state === 'stopped') return Promise.resolve(true);
    const stop = this.#requestStop(timeout);
    stop.mayRefuse &&= mayRefuse;
    const makeDue = (): void => {
      // It may have been refused while the mail drained.
      if (this.#stop !== stop) return;
      stop.isDue = true;
      // Between two instances there is no one to ask.
      if (!this.#instance) this.#end();
      this.wake();
    };
    if (drain) this.afterQueuedMail(makeDue);
    else makeDue();
    return stop.outcome;
  }

  /** @param cause - Why, for the `CLOSED` of later mail. */
  terminate(cause?: unknown): Promise<boolean> {
    this.lastFailure ??= cause;
    const outcome = this.stop(false, false, STOP_TIMEOUT);
    this.#end();
    for (const child of this.children ?? []) void child.terminate();
    return outcome;
  }

  /** Acts on an error of the running instance. One that failed to start cannot be resumed. */
  supervise(error: unknown, whileStarting = false): void {
    // A child may escalate while the instance that spawned it retires.
    if (!this.#instance) return;
    const directive = this.#decide(error);
    if (directive !== 'resume' || whileStarting) this.obey(directive, error);
  }

  obey(directive: SupervisionDirective, error: unknown): void {
    this.lastFailure = error;
    if (this.#due !== 'fail') this.#due = directive === 'restart' ? 'restart' : 'fail';
    if (directive === 'escalate') this.parent?.supervise(error);
    this.wake();
  }

  deadLetter(mail: Mail, error: ActorwireError): void {
    this.runtime.deadLetter(this, mail, error);
  }

  #requestStop(timeout: number): StopRequest {
    const stop = (this.#stop ??= new StopRequest());
    stop.limit(timeout, () => Cell.giveUp([this], timeout));
    return stop;
  }

  #decide(error: unknown): SupervisionDirective {
    try {
      return this.supervisor?.decide(error) ?? 'resume';
    } catch (strategyError) {
      this.report('strategy', strategyError);
      return 'stop';
    }
  }

  #changeLifecycle(instance: Instance, change: 'start' | 'restart' | 'fail'): void {
    this.#due = undefined;
    if (change === 'fail') return this.#end();
    if (change === 'restart') return this.#restart();
    instance.hasStarted = true;
    const started = (): unknown => instance.actor['started']();
    const onStarted = (): void => {
      if (!instance.ended && !this.#due) this.setState('running');
    };
    instance.handle(new Chore('started', started, onStarted));
  }

  #askToStop(instance: Instance, stop: StopRequest): void {
    const decide = (verdict: unknown): void => {
      if (instance.ended) return;
      if (verdict !== false || !stop.mayRefuse) return this.#end();
      this.#stop = undefined;
      this.setState('running');
      stop.settle(false);
    };
    this.setState('stopping');
    if (instance.ended) return;
    instance.handle(new Chore('stopping', () => instance.actor['stopping'](), decide));
  }

  #restart(): void {
    if (this.#stop?.isDue) return this.#end();
    const delay = this.supervisor?.nextRestartDelay(performance.now());
    if (delay === undefined) {
      const message = `Actor ${quote(this.name)} reached maxRestarts, and was stopped.`;
      this.runtime.errors.report(failure('FAILED', message, this.lastFailure));
      return this.#end();
    }
    const retirement = this.#retire();
    // Whoever was told of the retirement may have stopped the actor.
    if (this.mailbox.refusal) return;
    this.setState('restarting');
    void retirement.then(() => {
      if (!this.mailbox.refusal) this.#restartTimer = setTimeout(() => this.#revive(), delay);
    });
  }

  #revive(): void {
    try {
      this.#instance = new Instance(this, this.#factory());
    } catch (error) {
      this.lastFailure = error;
      this.report('constructor', error);
      return this.#restart();
    }
    this.#due = 'start';
    this.lastFailure = undefined;
    this.setState('starting');
    this.wake();
  }

  /** Ends the instance's work, then its children, then runs its `stopped` hook. */
  #retire(): Promise<void> {
    const instance = this.#instance;
    if (!instance) return this.#retirement ?? Promise.resolve();
    this.#instance = undefined;
    const stopChild = (child: Cell): Promise<boolean> => child.stop(true, false, STOP_TIMEOUT);
    // Set before the instance ends, since that runs askers' code, which may come back here.
    this.#retirement = Promise.resolve()
      .then(() => Promise.all([...(this.children ?? [])].map(stopChild)))
      .then(() => (instance.hasStarted ? this.#runStopped(instance) : undefined));
    instance.end();
    return this.#retirement;
  }

  /** A stop has a deadline of its own. A restart waits as long for the hook, and then goes on. */
  #runStopped(instance: Instance): Promise<void> {
    return new Promise((resolve) => {
      const giveUp = (): void => {
        const message = `Actor ${quote(this.name)} restarts without its "stopped" hook, which did not end within ${STOP_TIMEOUT} ms.`;
        this.runtime.errors.report(failure('TIMEOUT', message));
        resolve();
      };
      const timer = this.mailbox.refusal ? undefined : setTimeout(giveUp, STOP_TIMEOUT);
      this.#restartTimer = timer;
      void new Promise((settle) => settle(instance.actor['stopped']()))
        .catch((error: unknown) => this.report('stopped', error))
        .then(() => resolve(clearTimeout(timer)));
    });
  }

  #end(): void {
    if (this.mailbox.refusal) return;
    clearTimeout(this.#restartTimer);
    // No one asked for a stop that supervision chose, but it needs a deadline too.
    if (!this.#stop) this.#requestStop(STOP_TIMEOUT);
    const message = `Actor ${quote(this.name)} has stopped, and takes no more mail.`;
    this.mailbox.close(() => failure('CLOSED', message, this.lastFailure));
    void this.#retire().then(() => this.#finish());
    this.setState('stopping');
  }

  #abandon(): void {
    this.#end();
    for (const child of this.children ?? []) child.#abandon();
    this.#finish();
  }

  #finish(): void {
    if (this.state === 'stopped') return;
    if (this.parent) this.parent.childStopped(this, this.lastFailure);
    else this.runtime.roots.delete(this);
    this.setState('stopped');
    this.#stop?.settle(true);
  }
}
