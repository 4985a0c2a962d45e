/*
 * Sees to the saved messages and timers that the entities of one name receive. It wakes a receiver,
 * whose inbox then reads them on the node that owns it, and it records the attempts that fail.
 */
import { createBackoff } from '../../core/backoff.js';
import { within, type Timers } from '../../core/clock.js';
import { wallTime } from '../../core/env.js';
import { ActorwireError, failure, isTransient } from '../../core/errors.js';
import { quote, reasonOf } from '../../core/text.js';
import { CLOSE_GRACE, type AgendaHost } from '../alarms.js';
import { INBOX, ring } from '../call.js';
import { closed, unavailable } from '../errors.js';
import type { Settings } from '../options.js';
import type { MessageClient } from '../stores/message-client.js';
import type { StoredMessage } from '../stores/message-store.js';
import { escapeText, keyOf, unescapeText } from '../stores/operations.js';
import type { Alarm, EntityKey } from '../stores/store.js';
import { Wakeups, type Agenda } from '../wakeups.js';
import { contentOf, type ParkedMessage, type WaitingMessage } from './waiting.js';

const MAX_ERROR_LENGTH = 1000;

/** The arguments of a call that wakes an inbox. */
export type WakeArgs = readonly [isRetry?: boolean, discardedId?: string];

/** Its answer: in how many milliseconds more is ready. It is no time, since the nodes' clocks may differ. */
export interface WakeAnswer {
  readonly wait: number | undefined;
}

/** What a context needs of the entities that it sends from or to. */
export interface Postbox {
  readonly settings: Settings;
  /** There is none if their store keeps no messages. */
  readonly courier: Courier | undefined;
}

export class Courier implements Agenda {
  readonly pollPeriod = 4000;
  readonly maxPending = 2000;
  readonly backoff = createBackoff(undefined, { initial: 100, max: 4000 });
  readonly timers: Timers;
  readonly wakeups = new Wakeups(this);
  readonly #host: AgendaHost;
  /** For each receiver, the failures that are on their way to the store. */
  readonly #recording = new Map<string, Promise<unknown>>();
  #isClosed = false;

  constructor(
    host: AgendaHost,
    readonly messages: MessageClient,
  ) {
    this.#host = host;
    this.timers = host.timers;
  }

  keyOf(id: string): EntityKey {
    return keyOf(this.#host.settings.address, id);
  }

  due(until: number, limit: number): Promise<Alarm[]> {
    return this.messages.due(this.#host.settings.address, until, limit);
  }

  async ring(id: string, _time: number, isRetry: boolean): Promise<number | undefined> {
    let answer;
    try {
      answer = await this.#wake(id, [isRetry]);
    } catch (error) {
      if (this.#isClosed || !isEntitysFault(error)) throw error;
      return this.#failFirstMessages(id, error);
    }
    if (!answer) throw unavailable(new Error('Its owner is of a release with no saved messages.'));
    return answer.wait === undefined ? undefined : wallTime() + answer.wait;
  }

  storeFailed(error: ActorwireError): void {
    this.#host.storeFailed(error);
  }

  /**
   * Counts an attempt that failed, and gives when the next is due. It rejects if the store cannot count it.
   * @param isFinal - Parks the message, whatever attempts it has left.
   */
  recordFailure(row: StoredMessage, cause: unknown, isFinal: boolean): Promise<number | undefined> {
    const id = unescapeText(row.id);
    const recorded = this.#record(row, cause, isFinal);
    const all = Promise.allSettled([this.#recording.get(id), recorded]).then(() => {
      if (this.#recording.get(id) === all) this.#recording.delete(id);
    });
    this.#recording.set(id, all);
    return recorded;
  }

  /** An inbox that read before this has resolved would run a failed message again with no pause. */
  whenRecorded(id: string): Promise<unknown> | undefined {
    return this.#recording.get(id);
  }

  async parked(after: string, limit: number): Promise<ParkedMessage[]> {
    const rows = await this.messages.parked(this.#host.settings.address, after, limit);
    return rows.map((row) => ({ ...contentOf(row), error: unescapeText(row.error ?? '') }));
  }

  async waiting(id: string, limit: number): Promise<WaitingMessage[]> {
    const rows = await this.messages.waiting(this.keyOf(id), limit);
    const plain = (text: string | undefined): string | undefined => text && unescapeText(text);
    return rows.map((row) => ({
      ...contentOf(row),
      ...{ sender: row.sender, timer: plain(row.timer), due: row.due, error: plain(row.error) },
    }));
  }

  /** Gives whether the message was parked. */
  async unpark(how: 'retry' | 'discard', messageId: string): Promise<boolean> {
    const id = await this.messages.unpark(how, this.#host.settings.address, messageId);
    if (id === undefined) return false;
    // An entity that runs must drop a discarded timer from `scheduled`. One that fails will load anew.
    if (how === 'discard') this.#wake(id, [false, messageId]).catch(() => {});
    this.wakeups.expectBy(id, 0);
    return true;
  }

  /** Wakes no more entities. Those that run may still record failures, until `close`. */
  stop(): Promise<boolean> {
    return within(CLOSE_GRACE, this.wakeups.close());
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await within(CLOSE_GRACE, Promise.all(this.#recording.values()));
  }

  #wake(id: string, args: WakeArgs): Promise<WakeAnswer | undefined> {
    return ring(this.#host.router, id, INBOX, args) as Promise<WakeAnswer | undefined>;
  }

  /** The entity cannot start, which is an attempt of each message that would have come first. */
  async #failFirstMessages(id: string, cause: unknown): Promise<number | undefined> {
    await this.whenRecorded(id);
    const { messages, next } = await this.messages.readPage(this.keyOf(id));
    const lanes = new Set<string | undefined>();
    const first = messages.filter(
      ({ sender }) => !sender || (!lanes.has(sender) && lanes.add(sender)),
    );
    const times = await Promise.all(first.map((row) => this.recordFailure(row, cause, false)));
    return times.reduce(earlier, next);
  }

  async #record(row: StoredMessage, cause: unknown, isFinal: boolean): Promise<number | undefined> {
    const { delivery, name: receiver } = this.#host.settings;
    // A write after the close could open the store again.
    if (this.#isClosed) throw closed(receiver);
    const { name, id, messageId } = row;
    const attempts = row.attempts + 1;
    const isParked = isFinal || attempts >= delivery.maxAttempts;
    const pause = isParked ? undefined : Math.max(delivery.backoff(row.attempts), 1);
    const due = pause === undefined ? undefined : Math.ceil(wallTime() + pause);
    const reason = describe(cause).slice(0, MAX_ERROR_LENGTH);
    const attempt = { name, id, messageId, attempts, due, error: escapeText(reason) };
    // Another node has counted this attempt, or has taken the message. The next read shows which.
    if (!(await this.messages.recordFailure(attempt))) return 0;
    if (!isParked) return due;
    const what = `The message ${quote(contentOf(row).message)} to ${quote(receiver)} ${quote(unescapeText(id))}`;
    const advice = `It and those behind it wait until ${quote(messageId)} is retried or discarded`;
    const message = `${what} was parked at attempt ${attempts}. ${advice}: ${reason}`;
    this.#host.report(failure('FAILED', message, cause));
    return undefined;
  }
}

export function earlier(a: number | undefined, b: number | undefined): number | undefined {
  return a === undefined || b === undefined ? (a ?? b) : Math.min(a, b);
}

/** An entity whose `started` hook fails gives `CLOSED`, with that failure as the cause. */
function isEntitysFault(error: unknown): boolean {
  if (!isTransient(error)) return true;
  const { code, cause } = error;
  const isOutage = isTransient(cause) && /^(UNAVAILABLE|OUTCOME_UNKNOWN)$/.test(cause.code);
  return code === 'CLOSED' && cause !== undefined && !isOutage;
}

function describe(error: unknown): string {
  if (!(error instanceof ActorwireError)) return reasonOf(error);
  const isEmpty = error.code === 'CLOSED' && error.cause !== undefined;
  return `${error.code}: ${reasonOf(error)}${isEmpty ? ` ${reasonOf(error.cause)}` : ''}`;
}
