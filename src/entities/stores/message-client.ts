/* The one way from entities to the messages of a store. As with states, the work of one moment is one batch. */
import { wallTime } from '../../core/env.js';
import { Batcher } from './batcher.js';
import type { FailedAttempt, InboxPage, MessageStore, StoredMessage } from './message-store.js';
import { atLeast, attempt, escapeText, unescapeText } from './operations.js';
import type { Alarm, EntityKey } from './store.js';

export class MessageClient {
  readonly pages: Batcher<EntityKey, InboxPage>;
  /** The characters of JSON in the pages that entities are working through. */
  heldSize = 0;
  readonly #failures: Batcher<FailedAttempt, boolean>;

  constructor(readonly store: MessageStore) {
    this.pages = new Batcher(
      (keys) => attempt(async () => atLeast(1, await store.pages(keys, wallTime())), 'chore'),
      ({ id }) => id.length,
    );
    this.#failures = new Batcher(
      (all) => attempt(async () => atLeast(all.length, await store.recordFailures(all)), 'chore'),
      ({ id, error }) => id.length + error.length,
    );
  }

  readPage(receiver: EntityKey): Promise<InboxPage> {
    return new Promise((done, failed) => this.pages.add({ input: () => receiver, done, failed }));
  }

  recordFailure(failure: FailedAttempt): Promise<boolean> {
    return new Promise((done, failed) =>
      this.#failures.add({ input: () => failure, done, failed }),
    );
  }

  due(name: string, until: number, limit: number): Promise<Alarm[]> {
    return attempt(async () => {
      const due = await this.store.due(escapeText(name), until, limit);
      return due.map(({ id, time }) => ({ id: unescapeText(id), time }));
    }, 'chore');
  }

  parked(name: string, after: string, limit: number): Promise<StoredMessage[]> {
    return attempt(async () => this.store.parked(escapeText(name), escapeText(after), limit));
  }

  waiting(receiver: EntityKey, limit: number): Promise<StoredMessage[]> {
    return attempt(async () => this.store.waiting(receiver, limit));
  }

  /** Gives the receiver's id, if the message was parked. */
  unpark(how: 'retry' | 'discard', name: string, messageId: string): Promise<string | undefined> {
    return attempt(async () => {
      const id = await this.store[how](escapeText(name), escapeText(messageId));
      return id === undefined ? id : unescapeText(id);
    }, 'write');
  }
}
