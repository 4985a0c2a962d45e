/*
 * Gives one running entity its saved messages. A wake-up has it read one page from the store, and is
 * answered once that page's turns are saved. So it never reads a message that it has taken already,
 * and a backlog stays in the store. One message at a time enters the mailbox, so that calls get in between.
 */
import { detachedContext } from '../../core/async-context.js';
import { now, wallTime } from '../../core/env.js';
import type { ActorwireError } from '../../core/errors.js';
import { EntityCall, type SavedTurn } from '../call.js';
import type { Delivery } from '../delivery.js';
import { unavailable } from '../errors.js';
import type { PersistentState } from '../persistent-state.js';
import type { InboxPage, StoredMessage } from '../stores/message-store.js';
import { earlier, type Courier, type WakeAnswer, type WakeArgs } from './courier.js';
import { unseal } from './envelope.js';

/** A page is put down after this many milliseconds, so that slow handlers do not hold up a timer. */
const MAX_PAGE_TIME = 250;
/** Past this many characters in all pages of a store, a wake-up is put off for `FULL_WAIT`. */
const MAX_HELD_SIZE = 32 * 2 ** 20;
const FULL_WAIT = 50;

export class EntityInbox {
  /** The wake-ups that came after the present page was asked for. */
  #waiting: Delivery[] = [];
  #state: PersistentState | undefined;
  #round: Round | undefined;
  #isClosed = false;

  /** @param deliver - Puts a call into the entity's mailbox. */
  constructor(
    readonly id: string,
    readonly courier: Courier,
    readonly deliver: (call: EntityCall) => void,
  ) {}

  wake(delivery: Delivery): void {
    this.#waiting.push(delivery);
    this.#read();
  }

  /** The entity is loaded and fenced, so no earlier owner can take a message any more. */
  open(state: PersistentState): void {
    this.#state = state;
    this.#read();
  }

  /** The entity takes no more turns. Its wake-ups are left to be sent again. */
  close(): void {
    this.#isClosed = true;
    this.#round?.abandon();
  }

  #read(): void {
    const state = this.#state;
    if (!state || this.#round || this.#isClosed || this.#waiting.length === 0) return;
    this.#round = new Round(this, state, this.#waiting, () => {
      this.#round = undefined;
      this.#read();
    });
    this.#waiting = [];
  }
}

/** One page, from its read until its turns are saved and its failures are recorded. */
class Round {
  /** The messages that have had no turn, the first at the end. */
  #left: StoredMessage[] = [];
  /** The senders of the messages that have failed. Their later ones must wait. */
  readonly #held = new Set<string>();
  /** How many messages have had a turn whose outcome the store does not have yet. */
  #unsaved = 0;
  #next: number | undefined;
  #storeError: ActorwireError | undefined;
  #size = 0;
  #beganAt = 0;
  #isInTurn = false;
  #isOver = false;
  readonly #needsOwnWrites: boolean;

  constructor(
    private readonly inbox: EntityInbox,
    state: PersistentState,
    private readonly wakes: readonly Delivery[],
    private readonly onEnd: () => void,
  ) {
    for (const wake of wakes) {
      const [, discardedId] = wake.call.args as WakeArgs;
      if (discardedId !== undefined) state.ledger.forget(discardedId);
      wake.begin(state);
    }
    // A write that the store refused may be the reason for a retry, and only separate ones show whose it was.
    this.#needsOwnWrites = wakes.some(({ call }) => call.needsOwnWrite || call.args[0] === true);
    const recorded = inbox.courier.whenRecorded(inbox.id);
    if (recorded) void recorded.then(() => this.#read());
    else this.#read();
  }

  abandon(): void {
    this.#isOver = true;
    this.inbox.courier.messages.heldSize -= this.#size;
    this.#size = 0;
    this.#left = [];
  }

  #read(): void {
    const { courier, id } = this.inbox;
    const { messages } = courier;
    messages.pages.add({
      input: () => {
        if (this.#isOver) return undefined;
        if (messages.heldSize <= MAX_HELD_SIZE) return courier.keyOf(id);
        this.#begin({ messages: [], next: wallTime() + FULL_WAIT });
        return undefined;
      },
      done: (page) => this.#begin(page),
      failed: (error) => {
        this.#storeError = error;
        this.#endIfDone();
      },
    });
  }

  #begin({ messages, next }: InboxPage): void {
    if (this.#isOver) return;
    this.#left = messages.toReversed();
    this.#next = next;
    this.#beganAt = now();
    for (const { data } of messages) this.#size += data.length;
    this.inbox.courier.messages.heldSize += this.#size;
    this.#goOn();
  }

  #goOn(): void {
    for (let row; !this.#isInTurn && (row = this.#left.pop());) {
      if (row.sender === undefined || !this.#held.has(row.sender)) this.#give(row);
    }
    this.#endIfDone();
  }

  #give(row: StoredMessage): void {
    let envelope;
    this.#unsaved++;
    try {
      envelope = unseal(row.data);
    } catch (error) {
      return this.#failed(row, error, false);
    }
    let hasEnded = false;
    const turn: SavedTurn = {
      row,
      trace: envelope.trace,
      isRefused: false,
      ended: () => {
        if (hasEnded) return;
        hasEnded = true;
        this.#turnEnded();
      },
    };
    const sink = {
      next: (): void => {},
      error: (error: unknown): void => {
        this.#failed(row, error, turn.isRefused);
        turn.ended();
      },
      complete: (): void => {
        this.#unsaved--;
        this.#endIfDone();
      },
    };
    const { message, args } = envelope;
    const call = detachedContext().runInAsyncScope(
      () => new EntityCall(this.inbox.id, 'saved', message, args, undefined, sink),
    );
    call.saved = turn;
    call.needsOwnWrite = this.#needsOwnWrites;
    this.#isInTurn = true;
    this.inbox.deliver(call);
  }

  #turnEnded(): void {
    this.#isInTurn = false;
    if (this.#left.length > 0 && now() - this.#beganAt > MAX_PAGE_TIME) {
      this.#left = [];
      this.#next = 0;
    }
    this.#goOn();
  }

  #failed(row: StoredMessage, error: unknown, isFinal: boolean): void {
    if (row.sender !== undefined) this.#held.add(row.sender);
    void this.inbox.courier
      .recordFailure(row, error, isFinal)
      .then(
        (due) => void (this.#next = earlier(this.#next, due)),
        (cause: ActorwireError) => void (this.#storeError = cause),
      )
      .then(() => {
        this.#unsaved--;
        this.#endIfDone();
      });
  }

  #endIfDone(): void {
    if (this.#isOver || this.#isInTurn || this.#unsaved > 0 || this.#left.length > 0) return;
    const [next, error] = [this.#next, this.#storeError];
    const answer: WakeAnswer = { wait: next === undefined ? next : Math.max(next - wallTime(), 0) };
    this.abandon();
    if (error) this.inbox.courier.storeFailed(error);
    for (const { mail } of this.wakes) {
      if (error) mail.fail(unavailable(error.cause));
      else mail.resolve(answer);
    }
    this.onEnd();
  }
}
