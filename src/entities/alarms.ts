/*
 * Alarms live in the store, so that they outlast the entity and the process. This polls for those
 * that are due soon, keeps a timer for each, and sends the entity a call. Every node does so, and
 * the entity ignores a call when its alarm has run already. It also has the store drop what has expired.
 */
import { detachedContext } from '../core/async-context.js';
import { createBackoff } from '../core/backoff.js';
import { steadyNow, type Timers } from '../core/clock.js';
import { wallTime } from '../core/env.js';
import { failure, type ActorwireError } from '../core/errors.js';
import type { Cancel } from '../core/sink.js';
import { quote, reasonOf } from '../core/text.js';
import { Call } from './call.js';
import { unavailable } from './errors.js';
import type { Settings } from './options.js';
import type { StoreClient } from './stores/client.js';

const POLL_PERIOD = 1000;
const LOOKAHEAD = 2 * POLL_PERIOD;
const POLL_BATCH = 1000;
const PRUNE_PERIOD = 60_000;
const backoff = /* @__PURE__ */ createBackoff({ random: () => 1 }, { initial: 1000, max: 60_000 });

export interface AlarmHost {
  readonly settings: Settings;
  readonly store: StoreClient;
  readonly timers: Timers;
  readonly router: { send(call: Call): void };
  report(error: ActorwireError): void;
  storeFailed(error: ActorwireError): void;
}

interface Pending {
  readonly time: number;
  failures: number;
  cancelTimer: Cancel;
}

export class Alarms {
  readonly #host: AlarmHost;
  readonly #pending = new Map<string, Pending>();
  readonly #closing = new AbortController();
  #polling: Promise<void> | undefined;
  #cancelPoll: Cancel | undefined;
  /** The last poll left due alarms behind, so the next starts once this few are pending. */
  #pollAgainAt = -1;
  #pruneAt = 0;
  #pruning: Promise<void> | undefined;

  constructor(host: AlarmHost) {
    this.#host = host;
    detachedContext().runInAsyncScope(this.#pollNow, this);
  }

  /** Notes the time that an entity's alarm has in the store. */
  expect(id: string, time: number | undefined): void {
    const known = this.#pending.get(id);
    if (known?.time === time || this.#isClosed) return;
    known?.cancelTimer();
    this.#pending.delete(id);
    if (time === undefined || time > wallTime() + LOOKAHEAD) return;
    const pending: Pending = { time, failures: 0, cancelTimer: () => {} };
    this.#pending.set(id, pending);
    this.#wait(id, pending, time - wallTime());
  }

  async close(): Promise<void> {
    this.#closing.abort();
    this.#cancelPoll?.();
    for (const { cancelTimer } of this.#pending.values()) cancelTimer();
    this.#pending.clear();
    await Promise.all([this.#polling, this.#pruning]);
  }

  get #isClosed(): boolean {
    return this.#closing.signal.aborted;
  }

  #pollNow(): void {
    if (this.#polling || this.#isClosed) return;
    this.#cancelPoll?.();
    this.#polling = this.#poll()
      .catch((error: ActorwireError) => this.#host.storeFailed(error))
      .then(() => {
        this.#polling = undefined;
        if (!this.#isClosed)
          this.#cancelPoll = this.#host.timers.start(POLL_PERIOD, () => this.#pollNow());
      });
  }

  async #poll(): Promise<void> {
    const { settings, store } = this.#host;
    // Alarms that keep failing stay first in the store, and must not hide the others.
    const limit = this.#pending.size + POLL_BATCH;
    const alarms = await store.alarms(settings.name, wallTime() + LOOKAHEAD, limit);
    for (const { id, time } of alarms) {
      if (time < (this.#pending.get(id)?.time ?? Infinity)) this.expect(id, time);
    }
    this.#pollAgainAt = alarms.length === limit ? this.#pending.size - POLL_BATCH / 2 : -1;
    if (!this.#isClosed && steadyNow() >= this.#pruneAt) this.#pruning = this.#prune();
  }

  async #prune(): Promise<void> {
    this.#pruneAt = Infinity;
    try {
      await this.#host.store.prune(wallTime(), this.#closing.signal);
    } catch (cause) {
      if (!this.#isClosed) this.#host.storeFailed(unavailable(cause));
    }
    this.#pruneAt = steadyNow() + PRUNE_PERIOD;
  }

  #wait(id: string, pending: Pending, delay: number): void {
    pending.cancelTimer = this.#host.timers.start(Math.max(delay, 0), () =>
      this.#ring(id, pending),
    );
  }

  #ring(id: string, pending: Pending): void {
    // Timers run on another clock than dates do, and may fire a little early by that one.
    const left = pending.time - wallTime();
    if (left > 0) return this.#wait(id, pending, Math.min(left, LOOKAHEAD));
    const isCurrent = (): boolean => this.#pending.get(id) === pending;
    const complete = (): void => {
      if (isCurrent()) this.#pending.delete(id);
      if (this.#pending.size <= this.#pollAgainAt) this.#pollNow();
    };
    const error = (cause: unknown): void => {
      if (!isCurrent()) return;
      const what = `The alarm of ${quote(this.#host.settings.name)} ${quote(id)}`;
      this.#host.report(
        failure('FAILED', `${what} failed, and will be tried again: ${reasonOf(cause)}`, cause),
      );
      this.#wait(id, pending, backoff(pending.failures++));
    };
    const sink = { next: (): void => {}, error, complete };
    this.#host.router.send(new Call(id, 'alarm', 'alarm', [], undefined, sink));
  }
}
