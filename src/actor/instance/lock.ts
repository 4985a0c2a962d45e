import { captureContext } from '../../core/async-context.js';
import { Deadlines, type Deadline } from '../../core/deadlines.js';
import { microtask } from '../../core/env.js';
import type { ActorwireError } from '../../core/errors.js';
import { ListNode, LinkedList } from '../../core/linked-list.js';
import { awaitByName, findAwaiter, type Awaiter, type Settle } from './await-chain.js';

/** What a lock needs of its actor's cell. */
export interface LockOwner {
  readonly askTimeout: number;
  wake(): void;
  waitedTooLong(waiter: string): ActorwireError;
}

/** A critical section or a `ctx.wait` that has been asked for. It runs in its asker's context. */
export class Section extends ListNode {
  readonly context = captureContext();
  /** The list that it waits in: the lock's own, or that of the holder who asked for it. */
  queue: LinkedList<Section> | undefined;
  deadline: Deadline<Section> | undefined;
  refuse: (error: ActorwireError) => void = () => {};
  settle: Settle = () => {};

  constructor(
    readonly label: string,
    readonly work: () => unknown,
    /** A `ctx.wait` only keeps mail back. Nobody awaits it, so it needs no deadline, and a stop may end it. */
    readonly isWait: boolean,
  ) {
    super();
  }
}

/** An exclusive handler or a section. It lasts until the sections that it asked for have ended too. */
interface Hold {
  readonly label: string;
  readonly isWait: boolean;
  awaiter: Awaiter | undefined;
  nested: LinkedList<Section> | undefined;
  settled: boolean;
}

/** Decides who has an actor to itself. The holder may enter again, so that it never waits for itself. */
export class Lock {
  readonly #owner: LockOwner;
  /** The holders, from the outermost to the innermost. */
  readonly #holds: Hold[] = [];
  #waiting: LinkedList<Section> | undefined;
  #deadlines: Deadlines<Section> | undefined;
  /** The section whose function is on the call stack. */
  #entering: Hold | undefined;
  #refusal: (() => ActorwireError) | undefined;

  constructor(owner: LockOwner) {
    this.#owner = owner;
  }

  get holder(): string | undefined {
    return this.#holds[0]?.label;
  }

  /** Whether any of the actor's code is in the middle of an exclusive turn. */
  get isMidTurn(): boolean {
    return this.#holds.some((hold) => !hold.settled && !hold.isWait);
  }

  get lastWaiting(): Section | undefined {
    return this.#waiting?.last;
  }

  /**
   * Holds the actor for a handler that has just returned `promise`.
   * @param earlier - `lastWaiting` before the handler ran. The sections after it are its own.
   */
  holdFor(
    label: string,
    promise: PromiseLike<unknown>,
    earlier: Section | undefined,
    settle: Settle,
  ): void {
    const hold = this.#push(label, false);
    for (let own; (own = earlier ? earlier.nextNode : this.#waiting?.first);) {
      this.#waiting?.remove(own);
      this.#nest(own, hold);
    }
    this.#await(hold, promise, settle);
  }

  section<T>(label: string, work: () => T, isWait = false): Promise<Awaited<T>> {
    const section = new Section(label, work, isWait);
    const result = new Promise<Awaited<T>>((resolve, reject) => {
      section.settle = (failed, outcome) =>
        failed ? reject(outcome) : resolve(outcome as Awaited<T>);
      section.refuse = (error) => {
        // The caller did nothing wrong, so ignoring this must not be an unhandled rejection.
        result.catch(() => {});
        reject(error);
      };
    });
    if (this.#refusal) section.refuse(this.#refusal());
    else this.#enqueue(section);
    return result;
  }

  /** Starts the first waiting section, if any. The lock must be free. */
  startWaiting(): boolean {
    const section = this.#waiting?.first;
    if (!section) return false;
    this.#start(section);
    return true;
  }

  /** Refuses every section that has not started. */
  close(refusal: () => ActorwireError): void {
    this.#refusal = refusal;
    for (const queue of [this.#waiting, ...this.#holds.map((hold) => hold.nested)]) {
      for (let section; (section = queue?.first);) {
        this.#stopWaiting(section);
        section.refuse(refusal());
      }
    }
  }

  #enqueue(section: Section): void {
    if (!section.isWait) section.deadline = this.#sectionDeadlines().add(section, section.context);
    const asker = this.#entering ?? this.#awaitingHold();
    if (asker) return this.#nest(section, asker);
    section.queue = this.#waiting ??= new LinkedList();
    section.queue.push(section);
    this.#owner.wake();
  }

  #awaitingHold(): Hold | undefined {
    const awaiter = this.#holds.length > 0 && findAwaiter(this.#holds.map((hold) => hold.awaiter));
    return awaiter
      ? this.#holds.find((hold) => !hold.settled && hold.awaiter === awaiter)
      : undefined;
  }

  #nest(section: Section, hold: Hold): void {
    section.queue = hold.nested ??= new LinkedList();
    section.queue.push(section);
    microtask(() => this.#advance());
  }

  #stopWaiting(section: Section): void {
    section.queue?.remove(section);
    if (section.deadline) this.#deadlines?.remove(section.deadline);
  }

  #sectionDeadlines(): Deadlines<Section> {
    return (this.#deadlines ??= new Deadlines(this.#owner.askTimeout, (section) => {
      this.#stopWaiting(section);
      section.refuse(this.#owner.waitedTooLong(section.label));
    }));
  }

  #push(label: string, isWait: boolean): Hold {
    const hold = { label, isWait, awaiter: undefined, nested: undefined, settled: false };
    this.#holds.push(hold);
    return hold;
  }

  #start(section: Section): void {
    this.#stopWaiting(section);
    section.context.runInAsyncScope(this.#run, this, section);
  }

  #run(section: Section): void {
    const hold = (this.#entering = this.#push(section.label, section.isWait));
    let outcome;
    try {
      outcome = Promise.resolve(section.work());
    } catch (error) {
      outcome = Promise.reject(error);
    }
    this.#entering = undefined;
    this.#await(hold, outcome, section.settle);
  }

  #await(hold: Hold, promise: PromiseLike<unknown>, settle: Settle): void {
    hold.awaiter = awaitByName(promise, (failed, outcome) => {
      settle(failed, outcome);
      hold.settled = true;
      this.#advance();
    });
  }

  #advance(): void {
    for (let hold; (hold = this.#holds.at(-1)); this.#holds.pop()) {
      const section = hold.nested?.first;
      if (section) {
        this.#start(section);
        break;
      }
      if (!hold.settled) break;
    }
    this.#owner.wake();
  }
}
