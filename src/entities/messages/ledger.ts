/*
 * One entity's timers, and what its turn has done to messages so far. A turn changes the timers in
 * place and notes how to undo that, so that its cost does not follow their number.
 */
import { failure } from '../../core/errors.js';
import {
  ROW_SIZE,
  type MessageChanges,
  type NewMessage,
  type StoredTimer,
} from '../stores/message-store.js';
import { unescapeText } from '../stores/operations.js';

const MAX_TIMERS = 10_000;
const MAX_TURN_MESSAGES = 10_000;
const MAX_TURN_SIZE = 4 * 2 ** 20;

/** The changes of one turn, or of all the turns that share a write. */
export class MessageDraft {
  /** About how many characters it takes to hold or write. */
  size = 0;
  readonly #taken: string[] = [];
  readonly #removed: string[] = [];
  readonly #added = new Map<string, NewMessage>();

  get addedCount(): number {
    return this.#added.size;
  }

  get changes(): MessageChanges {
    return { taken: this.#taken, removed: this.#removed, added: [...this.#added.values()] };
  }

  add(message: NewMessage): void {
    this.#added.set(message.messageId, message);
    this.size += sizeOf(message);
  }

  take(messageId: string): void {
    this.#taken.push(messageId);
  }

  /** A timer that has not been written yet simply never is. */
  remove(messageId: string): void {
    if (!this.#added.delete(messageId)) this.#removed.push(messageId);
  }

  append(later: MessageDraft): this {
    for (const messageId of later.#taken) this.take(messageId);
    for (const messageId of later.#removed) this.remove(messageId);
    for (const message of later.#added.values()) this.add(message);
    return this;
  }
}

function sizeOf({ data, id, sender = '', timer = '' }: NewMessage): number {
  return data.length + id.length + sender.length + timer.length + ROW_SIZE;
}

export class Ledger {
  /** By their keys as the store has them. */
  readonly #timers = new Map<string, StoredTimer>();
  /** For each key that the turn has changed, its timer before that. */
  readonly #undo = new Map<string, StoredTimer | undefined>();
  #draft: MessageDraft | undefined;
  #scheduled: ReadonlyMap<string, number> | undefined;

  constructor(timers: readonly StoredTimer[]) {
    for (const { key, messageId, time } of timers) this.#timers.set(key, { key, messageId, time });
  }

  get scheduled(): ReadonlyMap<string, number> {
    const timers = this.#timers.values();
    return (this.#scheduled ??= new Map(Array.from(timers, (t) => [unescapeText(t.key), t.time])));
  }

  get size(): number {
    return this.#timers.size * ROW_SIZE;
  }

  /** False for a timer that has been replaced or removed. */
  isWanted({ timer, messageId }: NewMessage): boolean {
    return timer === undefined || this.#timers.get(timer)?.messageId === messageId;
  }

  hasTimer(key: string): boolean {
    return this.#timers.has(key);
  }

  /** Throws, and changes nothing, if that would pass a limit. */
  add(message: NewMessage): void {
    const { timer: key, messageId, time } = message;
    const { addedCount = 0, size = 0 } = this.#draft ?? {};
    if (addedCount >= MAX_TURN_MESSAGES || size + sizeOf(message) > MAX_TURN_SIZE) {
      const problem = `One turn may save ${MAX_TURN_MESSAGES} messages and timers, of ${MAX_TURN_SIZE} characters in all.`;
      throw failure('TOO_LARGE', `${problem} Send the rest from a message to the entity itself.`);
    }
    if (key !== undefined) {
      if (this.#timers.size >= MAX_TIMERS && !this.#timers.has(key)) {
        throw failure('OVERLOADED', `An entity may have ${MAX_TIMERS} timers.`);
      }
      this.unschedule(key);
      this.#setTimer(key, { key, messageId, time });
    }
    this.#edit().add(message);
  }

  take({ timer, messageId }: NewMessage): void {
    if (timer !== undefined) this.#setTimer(timer, undefined);
    this.#edit().take(messageId);
  }

  unschedule(key: string): void {
    const timer = this.#timers.get(key);
    if (!timer) return;
    this.#setTimer(key, undefined);
    this.#edit().remove(timer.messageId);
  }

  unscheduleAll(): void {
    for (const key of this.#timers.keys()) this.unschedule(key);
  }

  /** The store has deleted a parked timer, whatever becomes of the turn. */
  forget(messageId: string): void {
    for (const [key, timer] of this.#timers) {
      if (timer.messageId === messageId) this.#timers.delete(key);
    }
    for (const [key, timer] of this.#undo) {
      if (timer?.messageId === messageId) this.#undo.set(key, undefined);
    }
    this.#scheduled = undefined;
  }

  /** Ends the turn, and gives its changes if it made any. */
  commit(): MessageDraft | undefined {
    const draft = this.#draft;
    this.#draft = undefined;
    if (this.#undo.size > 0) this.#undo.clear();
    return draft;
  }

  rollBack(): void {
    for (const [key, timer] of this.#undo) this.#setTimer(key, timer);
    this.commit();
  }

  #edit(): MessageDraft {
    return (this.#draft ??= new MessageDraft());
  }

  #setTimer(key: string, timer: StoredTimer | undefined): void {
    if (!this.#undo.has(key)) this.#undo.set(key, this.#timers.get(key));
    if (timer) this.#timers.set(key, timer);
    else this.#timers.delete(key);
    this.#scheduled = undefined;
  }
}
