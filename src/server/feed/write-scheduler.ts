import { detachedContext } from '../../core/async-context.js';
import { macrotask, now, startTimer } from '../../core/env.js';
import type { Cancel } from '../../core/sink.js';
import type { Audience } from './audience.js';
import { Batch, sizeOf, type Entry } from './entry.js';
import type { Journal } from './journal.js';
import type { ReplayLimits } from './replay-log.js';

/** A connection with something to write. */
export interface Flushable {
  isDirty: boolean;
  flush(now: number): void;
}

// A write costs about the same for one message as for twenty. So after writing to many sockets, the
// scheduler pauses in proportion to the time that took, and later broadcasts share the next write.
const MANY_SOCKETS = 100;
const PAUSE_FACTOR = 4;
const MAX_PAUSE = 100;
// A time stamp would be a tenth of a small update, so small batches get one only this often.
const SMALL_BATCH = 1024;
const TIME_STAMP_PERIOD = 100;

/** Gathers what is published in one turn of the event loop, so that each socket gets one write. */
export class WriteScheduler {
  readonly #journals: readonly Journal[];
  readonly #replay: ReplayLimits;
  readonly #context = detachedContext();
  #pending: { readonly audience: Audience; readonly batch: Batch }[] = [];
  #burst = { count: 0, bytes: 0, hasEvents: false };
  #dirty: Flushable[] = [];
  #isScheduled = false;
  #pause: Cancel | undefined;

  constructor(journals: readonly Journal[], replay: ReplayLimits) {
    this.#journals = journals;
    this.#replay = replay;
  }

  /** Whether some entries have not been offered to their subscriptions yet. */
  get hasPending(): boolean {
    return this.#journals.some(({ distributed, head }) => distributed !== head);
  }

  /** Appends an entry to a journal, and adds it to the batch for its audience. `schedule` must follow. */
  append(journal: Journal, entry: Entry): void {
    const { key, to } = entry;
    const isBroadcastState = key !== undefined && to === undefined;
    const replaced = isBroadcastState
      ? journal.find(entry.audienceId)?.states?.get(key)
      : undefined;
    const audience = journal.append(entry);
    this.#burst.count++;
    this.#burst.bytes += sizeOf(entry);
    if (!audience?.members.size) return;
    this.#burst.hasEvents ||= key === undefined;
    let last = this.#pending.at(-1);
    if (last?.audience !== audience)
      this.#pending.push((last = { audience, batch: new Batch(false) }));
    last.batch.push(entry, replaced?.json === undefined ? undefined : replaced);
  }

  wake(connection: Flushable): void {
    if (connection.isDirty) return;
    connection.isDirty = true;
    this.#dirty.push(connection);
    this.schedule();
  }

  schedule(): void {
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    macrotask(this.flush);
  }

  close(): void {
    this.#pause?.();
  }

  /** Writes now. All clients share the work, so it runs in no broadcaster's async context. */
  readonly flush = (): void => this.#context.runInAsyncScope(this.#flush, this);

  /** Offers the pending batches to their subscriptions, in the order in which they were published. */
  distribute(now: number): void {
    const { count, bytes, hasEvents } = this.#burst;
    const { maxMessages, maxBytes } = this.#replay;
    const outrunsLog = hasEvents && (count > maxMessages || bytes > maxBytes);
    for (const journal of this.#journals) journal.age(now);
    for (const { audience, batch } of this.#pending) {
      batch.outrunsLog = outrunsLog;
      const isDue = batch.size > SMALL_BATCH || now - audience.timedAt >= TIME_STAMP_PERIOD;
      batch.isTimed = isDue && audience.states !== undefined;
      if (batch.isTimed) audience.timedAt = now;
      for (const member of audience.members) member.feed.offer(member, batch);
    }
    this.#pending = [];
    this.#burst = { count: 0, bytes: 0, hasEvents: false };
    for (const journal of this.#journals) journal.distributed = journal.head;
  }

  #flush(): void {
    const time = now();
    const isFanningOut = !this.#pause && this.hasPending;
    if (isFanningOut) this.distribute(time);
    else for (const journal of this.#journals) journal.age(time);
    const connections = this.#dirty;
    this.#dirty = [];
    this.#isScheduled = false;
    for (const connection of connections) {
      connection.isDirty = false;
      connection.flush(time);
    }
    // A log that a backplane has restored can be over its limits with nothing to distribute.
    if (isFanningOut || !this.hasPending) for (const journal of this.#journals) journal.trim();
    if (isFanningOut && connections.length >= MANY_SOCKETS) this.#pauseAfter(now() - time);
  }

  #pauseAfter(busyTime: number): void {
    this.#pause = startTimer(Math.min(busyTime * PAUSE_FACTOR, MAX_PAUSE), () => {
      this.#pause = undefined;
      this.schedule();
    });
  }
}
