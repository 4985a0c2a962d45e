import { failure, type ActorwireError, type Report } from '../../core/errors.js';
import { checkCount, checkTimeout } from '../../core/options.js';
import { quote } from '../../core/text.js';
import { Addr, type AddrTarget } from '../addr.js';
import { HOST, Instance, type ActorObject, type InstanceOwner } from '../instance/instance.js';
import type { DeadLetters } from '../mailbox/dead-letters.js';
import { Mailbox, SystemMessage, type Mail, type MailboxOwner } from '../mailbox/mailbox.js';
import { STOP_TIMEOUT, type SpawnOptions } from '../options.js';
import { Status } from '../status.js';
import { Lifecycle, type LifecycleOwner } from './lifecycle.js';
import { Scheduled } from './scheduler.js';
import { Supervisor } from './supervisor.js';

const MAX_NAMED = 10;

/** The work of entities that is in no mailbox of this system. */
export interface Backlog {
  /** A shutdown awaits these, for the mail that has yet to find its mailbox. */
  whenPlaced(): Promise<void>[];
  /** Waits for the work that is due now, and gives whether there was any. */
  settle(): Promise<boolean>;
}

/** What a cell needs of its system's runtime. */
export interface CellRuntime {
  readonly askTimeout: number;
  /** The cells that have no parent. */
  readonly roots: Set<Cell>;
  readonly backlogs: Set<Backlog>;
  readonly errors: { readonly report: Report };
  readonly deadLetters: DeadLetters;
  createContext(instance: Instance<Cell>): unknown;
}

export type CellOptions = Omit<SpawnOptions<never>, 'key'>;

/**
 * The node in the tree of actors that an address points to. Each time the scheduler calls `step`,
 * it picks the actor's next turn: a change of lifecycle, a waiting critical section, or mail.
 */
export class Cell
  extends Scheduled
  implements AddrTarget, MailboxOwner, InstanceOwner, LifecycleOwner
{
  readonly addr: Addr<unknown> = new Addr(this);
  readonly status: Status;
  readonly mailbox: Mailbox;
  readonly lifecycle: Lifecycle;
  readonly askTimeout: number;
  /** The name of the actor's class. Unlike the actor's own name, it never holds an id. */
  kind: string;
  children: Set<Cell> | undefined;

  constructor(
    readonly runtime: CellRuntime,
    readonly parent: Cell | undefined,
    protected readonly factory: () => ActorObject,
    options: CellOptions,
  ) {
    super();
    this.askTimeout = checkTimeout('askTimeout', options.askTimeout ?? runtime.askTimeout);
    this.status = new Status(runtime.errors.report);
    this.mailbox = new Mailbox(this, checkCount('capacity', options.capacity ?? 1024));
    const supervisor = options.supervision && new Supervisor(options.supervision);
    const instance = this.createInstance();
    this.lifecycle = new Lifecycle(this, instance, supervisor);
    this.kind = instance.actor.constructor.name;
    this.status.name = options.name ?? this.kind;
    (parent ? (parent.children ??= new Set()) : runtime.roots).add(this);
    this.wake();
  }

  get entity(): string | undefined {
    return undefined;
  }

  // Taking turns

  step(): boolean {
    if (!this.lifecycle.instance) this.lifecycle.checkBackoff();
    const { instance, isChangeDue } = this.lifecycle;
    if (!instance || (isChangeDue ? instance.isMidTurn : instance.holder !== undefined)) {
      this.mailbox.startDeadlines();
      return false;
    }
    if (!isChangeDue) return instance.startWaitingSection() || this.takeMail(instance);
    this.lifecycle.advance(instance);
    return true;
  }

  protected takeMail(instance: Instance): boolean {
    const mail = this.mailbox.take();
    if (mail) instance.handle(mail);
    else this.parent?.childIsIdle();
    return mail !== undefined;
  }

  /** Whether mail given now would be handled next. */
  get isIdle(): boolean {
    const { instance, isSteady } = this.lifecycle;
    return isSteady && this.mailbox.size === 0 && instance !== undefined && instance.isFree;
  }

  /** Calls `then` once the mail that is queued now has had its turn, or never will. */
  afterQueuedMail(then: () => void): void {
    if (this.status.state === 'restarting' && this.mailbox.size === 0) then();
    else this.mailbox.next(new SystemMessage('drain', () => {}, then));
  }

  createInstance(): Instance {
    return new Instance(this, this.factory());
  }

  createContext(instance: Instance): unknown {
    return this.runtime.createContext(instance as Instance<Cell>);
  }

  // Mail that gets no turn

  lags(): void {
    this.mailbox.startDeadlines();
  }

  /** What keeps the actor from taking mail, for the message of a timeout. */
  get obstacle(): string {
    const { holder, obstacle } = this.lifecycle.instance ?? {};
    if (obstacle) return obstacle;
    return holder === undefined ? `is ${this.status.state}` : `is held by ${quote(holder)}`;
  }

  waitedTooLong(waiter: string): ActorwireError {
    return failure(
      'TIMEOUT',
      `${waiter} waited ${this.askTimeout} ms for actor ${quote(this.status.name)}, which ${this.obstacle}. ` +
        'If that awaits this very call, return an Observable from it instead; else raise askTimeout.',
    );
  }

  deadLetter(mail: Mail, error: ActorwireError): void {
    this.runtime.deadLetters.refuse(this.status, mail, error);
  }

  // Failures and stops, which travel up and down the tree

  supervise(error: unknown, whileStarting = false): void {
    this.lifecycle.supervise(error, whileStarting);
  }

  escalate(error: unknown): void {
    this.parent?.supervise(error);
  }

  stop(drain: boolean, mayRefuse: boolean, timeout: number): Promise<boolean> {
    return this.lifecycle.stop(drain, mayRefuse, timeout);
  }

  /** @param cause - Becomes the `cause` of the `CLOSED` that later mail gets. */
  terminate(cause?: unknown): Promise<boolean> {
    this.status.lastFailure ??= cause;
    const outcome = this.stop(false, false, STOP_TIMEOUT);
    this.lifecycle.end();
    for (const child of this.children ?? []) void child.terminate();
    return outcome;
  }

  stopChildren(): Promise<unknown> {
    const children = [...(this.children ?? [])];
    return Promise.all(children.map((child) => child.stop(true, false, STOP_TIMEOUT)));
  }

  stopTimedOut(timeout: number): void {
    abandon([this], timeout);
  }

  leaveParent(): void {
    if (this.parent) this.parent.childStopped(this, this.status.lastFailure);
    else this.runtime.roots.delete(this);
  }

  protected childIsIdle(): void {}

  protected childStopped(child: Cell, _failure: unknown): void {
    this.children?.delete(child);
  }
}

/** The instance that runs an actor object, for the library's own actors. */
export function instanceOf(actor: ActorObject): Instance<Cell> {
  return actor[HOST] as Instance<Cell>;
}

/** The given cells and all below them, parents before their children. */
export function* withDescendants(cells: Iterable<Cell>): Generator<Cell> {
  for (const cell of cells) {
    yield cell;
    if (cell.children) yield* withDescendants(cell.children);
  }
}

/** Ends actors whose stop has outlasted its deadline. However many they are, it reports one error. */
export function abandon(cells: readonly Cell[], timeout: number): void {
  // A parent waits for its children, so the cause may be any of them.
  const stuck = [...withDescendants(cells)];
  const describe = ({ status, obstacle }: Cell): string => `${quote(status.name)} ${obstacle}`;
  const named = stuck.slice(0, MAX_NAMED).map(describe);
  if (stuck.length > MAX_NAMED) named.push(`and ${stuck.length - MAX_NAMED} more`);
  const message = `Terminated actors that did not stop within ${timeout} ms: ${named.join('; ')}.`;
  cells[0]?.status.report(failure('TIMEOUT', message));
  cells.forEach(finishNow);
}

function finishNow(cell: Cell): void {
  cell.lifecycle.end();
  cell.children?.forEach(finishNow);
  cell.lifecycle.finish();
}
