/*
 * Alarms, timers and messages live in the store, so that they outlast the entity and the process. This
 * polls for the entities that have one due soon, keeps a timer for each, and then sends it a call.
 * Every node does so, and an entity that has nothing due any more ignores the call.
 */
import { detachedContext } from '../core/async-context.js';
import type { Backoff } from '../core/backoff.js';
import type { Timers } from '../core/clock.js';
import { microtask, wallTime } from '../core/env.js';
import { isTransient, type ActorwireError } from '../core/errors.js';
import { Retrier } from '../core/retrier.js';
import type { Cancel } from '../core/sink.js';
import type { Alarm } from './stores/store.js';

const POLL_BATCH = 1000;

/** One kind of thing that wakes entities. */
export interface Agenda {
  readonly timers: Timers;
  readonly pollPeriod: number;
  /** Past this many entities, the others wait in the store. */
  readonly maxPending: number;
  readonly backoff: Backoff;
  due(until: number, limit: number): Promise<Alarm[]>;
  /** Calls the entity. It may give the time at which to call it again. If it rejects, it is repeated. */
  ring(id: string, time: number, isRetry: boolean): Promise<number | undefined>;
  storeFailed(error: ActorwireError): void;
}

interface Pending {
  readonly time: number;
  /**
   * `ringing again` means that more was saved while its call was under way. `delayed` and `failed`
   * both wait for another try, after trouble on the way and after an error of the entity's own.
   */
  state: 'waiting' | 'ringing' | 'ringing again' | 'delayed' | 'failed';
  cancelTimer: Cancel;
  retrier: Retrier | undefined;
}

export class Wakeups {
  readonly #agenda: Agenda;
  readonly #pending = new Map<string, Pending>();
  /** How many calls it has made. */
  #rings = 0;
  #isClosed = false;
  #polling: Promise<boolean> | undefined;
  #cancelPoll: Cancel | undefined;
  /** Something that is due was left in the store, so the next poll starts once this few are pending. */
  #pollAgainAt = -1;
  /** Those who wait for a call or a poll to end. */
  #listeners: (() => void)[] = [];

  constructor(agenda: Agenda) {
    this.#agenda = agenda;
    // The agenda's host is still under construction.
    detachedContext().runInAsyncScope(microtask, undefined, () => void this.#pollNow());
  }

  /** Notes the one time that an entity has in the store, in place of any other. */
  expect(id: string, time: number | undefined): void {
    const known = this.#pending.get(id);
    if (known && known.time === time) return this.expectBy(id, time);
    if (known) cancel(known);
    this.#pending.delete(id);
    const pending = time === undefined ? undefined : this.#add(id, time);
    if (pending) this.#wait(id, pending);
  }

  /** Has the entity called no later than `time`, and with no timer if that has come. */
  expectBy(id: string, time: number): void {
    const known = this.#pending.get(id);
    if (known && (known.state !== 'waiting' || known.time <= time)) {
      const isSoon = time <= wallTime() + this.#lookahead;
      if (known.state === 'ringing' && isSoon) known.state = 'ringing again';
      return;
    }
    if (known) cancel(known);
    const pending = this.#add(id, time);
    if (pending) microtask(() => this.#ringIfWaiting(id, pending));
  }

  /** Looks at the store, and waits for what is due. Gives false if nothing was, but calls that the entity failed. */
  async settle(): Promise<boolean> {
    const rings = this.#rings;
    const wasBusy = [...this.#pending.values()].some(isUnderWay);
    await this.#polling;
    const hasLooked = await this.#pollNow();
    if (!hasLooked) await this.#nextChange();
    for (const [id, pending] of this.#pending) {
      if (pending.time <= wallTime()) this.#ringIfWaiting(id, pending);
    }
    for (const [id, pending] of this.#pending) {
      while (this.#pending.get(id) === pending && isUnderWay(pending)) await this.#nextChange();
    }
    return !this.#isClosed && (wasBusy || !hasLooked || rings !== this.#rings);
  }

  /** Resolves when the poll that is under way, if there is one, has ended. */
  async close(): Promise<void> {
    this.#isClosed = true;
    this.#cancelPoll?.();
    this.#pending.forEach(cancel);
    this.#pending.clear();
    this.#changed();
    await this.#polling;
  }

  get #lookahead(): number {
    return 2 * this.#agenda.pollPeriod;
  }

  #add(id: string, time: number): Pending | undefined {
    if (this.#isClosed || time > wallTime() + this.#lookahead) return undefined;
    const { maxPending } = this.#agenda;
    if (this.#pending.size >= maxPending && !this.#pending.has(id)) {
      this.#pollAgainAt = maxPending - POLL_BATCH / 2;
      // What is due now must not wait for the place of what is due later.
      if (time > wallTime() || this.#pending.size >= 2 * maxPending) return undefined;
    }
    const pending: Pending = { time, state: 'waiting', cancelTimer: () => {}, retrier: undefined };
    this.#pending.set(id, pending);
    return pending;
  }

  /** Gives whether the store answered. */
  #pollNow(): Promise<boolean> {
    if (this.#isClosed) return Promise.resolve(false);
    const { timers, pollPeriod } = this.#agenda;
    const end = (hasLooked: boolean): boolean => {
      this.#polling = undefined;
      if (!this.#isClosed) this.#cancelPoll = timers.start(pollPeriod, () => void this.#pollNow());
      this.#changed();
      return hasLooked;
    };
    this.#cancelPoll?.();
    return (this.#polling ??= detachedContext().runInAsyncScope(() =>
      this.#poll().then(
        () => end(true),
        (error: ActorwireError) => (this.#agenda.storeFailed(error), end(false)),
      ),
    ));
  }

  async #poll(): Promise<void> {
    // Calls that keep failing stay first in the store, and must not hide the others.
    const limit = this.#pending.size + POLL_BATCH;
    this.#pollAgainAt = -1;
    const due = await this.#agenda.due(wallTime() + this.#lookahead, limit);
    for (const { id, time } of due) {
      if (time < (this.#pending.get(id)?.time ?? Infinity)) this.expectBy(id, time);
    }
    if (due.length === limit) this.#pollAgainAt = Math.max(this.#pending.size - POLL_BATCH / 2, 0);
  }

  #wait(id: string, pending: Pending): void {
    const delay = Math.min(Math.max(pending.time - wallTime(), 0), this.#lookahead);
    pending.cancelTimer = this.#agenda.timers.start(delay, () => this.#ringIfWaiting(id, pending));
  }

  #ringIfWaiting(id: string, pending: Pending): void {
    if (this.#pending.get(id) !== pending || pending.state !== 'waiting') return;
    pending.cancelTimer();
    // Timers run on another clock than dates do, and may fire a little early by that one.
    if (pending.time > wallTime()) this.#wait(id, pending);
    else this.#ring(id, pending);
  }

  #ring(id: string, pending: Pending): void {
    const agenda = this.#agenda;
    const isCurrent = (): boolean => this.#pending.get(id) === pending;
    const answered = (next: number | undefined): void => {
      pending.retrier = undefined;
      if (isCurrent() && pending.state === 'ringing again') return this.#ring(id, pending);
      if (isCurrent()) this.#pending.delete(id);
      if (next !== undefined) this.expectBy(id, next);
      if (this.#pending.size <= this.#pollAgainAt) void this.#pollNow();
      this.#changed();
    };
    const failed = (error: unknown): void => {
      if (!isCurrent()) return;
      pending.state = isTransient(error) ? 'delayed' : 'failed';
      pending.retrier ??= new Retrier(agenda.backoff, (...timer) => agenda.timers.start(...timer));
      pending.retrier.retry(() => this.#ring(id, pending));
      this.#changed();
    };
    const isRetry = pending.retrier !== undefined;
    this.#rings++;
    pending.state = 'ringing';
    detachedContext().runInAsyncScope(() => {
      agenda.ring(id, pending.time, isRetry).then(answered, failed);
    });
  }

  #nextChange(): Promise<void> {
    return new Promise((resolve) => (this.#isClosed ? resolve() : this.#listeners.push(resolve)));
  }

  #changed(): void {
    if (this.#listeners.length > 0) for (const listener of this.#listeners.splice(0)) listener();
  }
}

function isUnderWay({ state }: Pending): boolean {
  return state !== 'waiting' && state !== 'failed';
}

function cancel({ cancelTimer, retrier }: Pending): void {
  cancelTimer();
  retrier?.cancel();
}
