/* Wakes the entities whose alarms are due. With its polls, it also has the store drop what has expired. */
import { createBackoff } from '../core/backoff.js';
import { steadyNow, within, type Timers } from '../core/clock.js';
import { wallTime } from '../core/env.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { quote, reasonOf } from '../core/text.js';
import { ring, type CallRouter } from './call.js';
import { unavailable } from './errors.js';
import type { Settings } from './options.js';
import type { StoreClient } from './stores/client.js';
import type { Alarm } from './stores/store.js';
import { Wakeups, type Agenda } from './wakeups.js';

const PRUNE_PERIOD = 60_000;
/** How long a close waits for a poll or a prune that ignores its signal. */
export const CLOSE_GRACE = 1000;

/** What alarms and messages need of their host. */
export interface AgendaHost {
  readonly settings: Settings;
  readonly store: StoreClient;
  readonly timers: Timers;
  readonly router: CallRouter;
  report(error: ActorwireError): void;
  storeFailed(error: ActorwireError): void;
}

export class Alarms implements Agenda {
  readonly pollPeriod = 1000;
  readonly maxPending = Infinity;
  readonly backoff = createBackoff({ random: () => 1 }, { initial: 1000, max: 60_000 });
  readonly timers: Timers;
  readonly wakeups = new Wakeups(this);
  readonly #host: AgendaHost;
  #isClosed = false;
  #pruneAt = 0;
  #pruning: { readonly control: AbortController; readonly done: Promise<void> } | undefined;

  constructor(host: AgendaHost) {
    this.#host = host;
    this.timers = host.timers;
  }

  async due(until: number, limit: number): Promise<Alarm[]> {
    const { settings, store } = this.#host;
    const alarms = await store.alarms(settings.name, until, limit);
    if (!this.#isClosed && steadyNow() >= this.#pruneAt) this.#prune();
    return alarms;
  }

  async ring(id: string, time: number): Promise<undefined> {
    try {
      await ring(this.#host.router, id, 'alarm', [time]);
    } catch (cause) {
      const what = `The alarm of ${quote(this.#host.settings.name)} ${quote(id)}`;
      const message = `${what} failed, and will be tried again: ${reasonOf(cause)}`;
      if (!this.#isClosed) this.#host.report(failure('FAILED', message, cause));
      throw cause;
    }
  }

  storeFailed(error: ActorwireError): void {
    this.#host.storeFailed(error);
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#pruning?.control.abort();
    await within(CLOSE_GRACE, Promise.all([this.wakeups.close(), this.#pruning?.done]));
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
}
