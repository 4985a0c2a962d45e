/*
 * Alarms live in the store, so that they outlast the entity and the process. This polls for those
 * that are due soon, keeps a timer for each, and sends the entity a call. Every node does so, and
 * the entity ignores a call when its alarm has run already. It also has the store drop what has expired.
 */
import { detachedContext } from '../core/async-context.js';
import { createBackoff } from '../core/backoff.js';
import { steadyNow, within, type Timers } from '../core/clock.js';
import { wallTime } from '../core/env.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { Retrier } from '../core/retrier.js';
import type { Cancel } from '../core/sink.js';
import { quote, reasonOf } from '../core/text.js';
import { EntityCall } from './call.js';
import { unavailable } from './errors.js';
import type { Settings } from './options.js';
import type { StoreClient } from './stores/client.js';

const POLL_PERIOD = 1000;
const LOOKAHEAD = 2 * POLL_PERIOD;
const POLL_BATCH = 1000;
const PRUNE_PERIOD = 60_000;
/** How long a close waits for a poll or a prune that ignores its signal. */
const CLOSE_GRACE = 1000;
const backoff = /* @__PURE__ */ createBackoff({ random: () => 1 }, { initial: 1000, max: 60_000 });

export interface AlarmHost {
  readonly settings: Settings;
  readonly store: StoreClient;
  readonly timers: Timers;
  readonly router: { send(call: EntityCall): void };
  report(error: ActorwireError): void;
  storeFailed(error: ActorwireError): void;
}

interface Pending {
  readonly time: number;
  /** `ringing again` means that the same time was saved anew while its call was under way. */
  state: 'waiting' | 'ringing' | 'ringing again';
  cancelTimer: Cancel;
  retrier: Retrier | undefined;
}

export class Alarms {
  readonly #host: AlarmHost;
  readonly #pending = new Map<string, Pending>();
  #isClosed = false;
  #polling: Promise<void> | undefined;
  #cancelPoll: Cancel | undefined;
  /** The last poll left due alarms behind, so the next starts once this few are pending. */
  #pollAgainAt = -1;
  #pruneAt = 0;
  #pruning: { readonly control: AbortController; readonly done: Promise<void> } | undefined;

  constructor(host: AlarmHost) {
    this.#host = host;
    detachedContext().runInAsyncScope(this.#pollNow, this);
  }

  /** Notes the time that an entity's alarm has in the store. */
  expect(id: string, time: number | undefined): void {
    const known = this.#pending.get(id);
    if (this.#isClosed) return;
    if (known && known.time === time) {
      if (known.state === 'ringing') known.state = 'ringing again';
      return;
    }
    if (known) cancel(known);
    this.#pending.delete(id);
    if (time === undefined || time > wallTime() + LOOKAHEAD) return;
    const pending: Pending = { time, state: 'waiting', cancelTimer: () => {}, retrier: undefined };
    this.#pending.set(id, pending);
    this.#wait(id, pending, time - wallTime());
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#pruning?.control.abort();
    this.#cancelPoll?.();
    this.#pending.forEach(cancel);
    this.#pending.clear();
    await within(CLOSE_GRACE, Promise.all([this.#polling, this.#pruning?.done]));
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
    if (!this.#isClosed && steadyNow() >= this.#pruneAt) this.#prune();
  }

  #prune(): void {
    // A prune that has not ended in a whole period must not keep the later ones from running.
    this.#pruning?.control.abort();
    this.#pruneAt = steadyNow() + PRUNE_PERIOD;
    const control = new AbortController();
    const done = this.#host.store.prune(wallTime(), control.signal).catch((cause: unknown) => {
      if (!control.signal.aborted) this.#host.storeFailed(unavailable(cause));
    });
    this.#pruning = { control, done };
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
      if (isCurrent() && pending.state === 'ringing again') return this.#ring(id, pending);
      if (isCurrent()) this.#pending.delete(id);
      if (this.#pending.size <= this.#pollAgainAt) this.#pollNow();
    };
    const error = (cause: unknown): void => {
      if (!isCurrent()) return;
      const what = `The alarm of ${quote(this.#host.settings.name)} ${quote(id)}`;
      this.#host.report(
        failure('FAILED', `${what} failed, and will be tried again: ${reasonOf(cause)}`, cause),
      );
      pending.state = 'waiting';
      pending.retrier ??= new Retrier(backoff, (...timer) => this.#host.timers.start(...timer));
      pending.retrier.retry(() => this.#ring(id, pending));
    };
    const sink = { next: (): void => {}, error, complete };
    pending.state = 'ringing';
    this.#host.router.send(new EntityCall(id, 'alarm', 'alarm', [pending.time], undefined, sink));
  }
}

function cancel({ cancelTimer, retrier }: Pending): void {
  cancelTimer();
  retrier?.cancel();
}
