import { Deadlines, type Deadline } from '../core/deadlines.js';
import type { ActorwireError } from '../core/errors.js';
import { soon } from '../core/event-loop.js';
import { InLine, Line } from '../core/line.js';
import { awaitedAtDepth, awaiterAt } from './await-chain.js';
import type { MailboxOwner } from './mailbox.js';

type Settle = (failed: boolean, outcome: unknown) => void;

class Section extends InLine {
  deadline: Deadline<Section> | undefined;
  refuse: (error: ActorwireError) => void = () => {};
  settle: Settle = () => {};

  constructor(
    readonly label: string,
    readonly work: () => unknown,
  ) {
    super();
  }
}

/** An exclusive handler or a section. It lasts until the sections that it asked for have ended too. */
interface Hold {
  readonly label: string;
  readonly depth: number;
  nested: Line<Section> | undefined;
  settled: boolean;
}

/** Decides who has an actor to itself. The holder may enter again, so that it never waits for itself. */
export class Lock {
  readonly #owner: MailboxOwner;
  /** The outermost first. */
  readonly #holds: Hold[] = [];
  #waiting: Line<Section> | undefined;
  #deadlines: Deadlines<Section> | undefined;
  /** The section whose function is on the call stack. */
  #entering: Hold | undefined;
  #refusal: (() => ActorwireError) | undefined;

  constructor(owner: MailboxOwner) {
    this.#owner = owner;
  }

  get holder(): string | undefined {
    return this.#holds[0]?.label;
  }

  get hasWaiting(): boolean {
    return this.#waiting?.first !== undefined;
  }

  /** Holds the actor for a handler that has just returned `promise`. */
  holdFor(label: string, promise: PromiseLike<unknown>, settle: Settle): void {
    const hold = this.#push(label);
    // Sections go before mail, so any that wait now were asked for by this handler.
    if (this.hasWaiting) {
      hold.nested = this.#waiting;
      this.#waiting = undefined;
      soon(() => this.#advance());
    }
    this.#await(hold, promise, settle);
  }

  section<T>(label: string, work: () => T): Promise<Awaited<T>> {
    const section = new Section(label, work);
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
    const section = this.#waiting?.shift();
    if (section) this.#start(section);
    return section !== undefined;
  }

  /** Refuses every section that has not started. */
  close(refusal: () => ActorwireError): void {
    this.#refusal = refusal;
    for (const line of [this.#waiting, ...this.#holds.map((hold) => hold.nested)]) {
      for (let section; (section = line?.shift());) {
        if (section.deadline) this.#deadlines?.remove(section.deadline);
        section.refuse(refusal());
      }
    }
  }

  #enqueue(section: Section): void {
    const held = this.#holds.length > 0;
    const asker = this.#entering ?? (held ? this.#holds[awaitedAtDepth() ?? -1] : undefined);
    if (asker) {
      (asker.nested ??= new Line()).push(section);
      return soon(() => this.#advance());
    }
    (this.#waiting ??= new Line()).push(section);
    if (held) section.deadline = this.#sectionDeadlines().add(section);
    this.#owner.wake();
  }

  #sectionDeadlines(): Deadlines<Section> {
    return (this.#deadlines ??= new Deadlines(this.#owner.askTimeout, (section) => {
      this.#waiting?.remove(section);
      section.refuse(this.#owner.waitedTooLong(section.label));
    }));
  }

  #push(label: string): Hold {
    const hold = { label, depth: this.#holds.length, nested: undefined, settled: false };
    this.#holds.push(hold);
    return hold;
  }

  #start(section: Section): void {
    if (section.deadline) this.#deadlines?.remove(section.deadline);
    const hold = (this.#entering = this.#push(section.label));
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
    void awaiterAt(hold.depth)(promise, (failed, outcome) => {
      settle(failed, outcome);
      hold.settled = true;
      this.#advance();
    });
  }

  #advance(): void {
    for (let hold; (hold = this.#holds.at(-1)); this.#holds.pop()) {
      const section = hold.nested?.shift();
      if (section) return this.#start(section);
      if (!hold.settled) return;
    }
    this.#owner.wake();
  }
}
