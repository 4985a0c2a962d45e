import { now } from '../../core/env.js';
import { Subscription, type FeedOutput } from './subscription.js';

// A catch-up holds on to this much history, so that newer events do not evict what it is about to send.
const HISTORY_READ_AHEAD = 64 * 1024;

/** A subscription to events. It catches up from the history or the replay log, and reports what both lack. */
export class EventSubscription extends Subscription {
  readonly isKeyed = false;
  /** Events up to here were published before it subscribed, and are owed only as history. */
  #joinedAt = 0;

  startAt(seq: number): void {
    const { history } = this.audience;
    history?.expire(now());
    const [oldest] = history?.after(0, 0) ?? [];
    this.#joinedAt = seq;
    this.since = oldest ? Math.min(seq, oldest.seq - 1) : seq;
    this.resumeAt(this.since, false);
    this.synced = !oldest;
  }

  /** It ends at the head that it began at, so that a busy stream on a slow link still becomes live. */
  protected *catchUpSteps(output: FeedOutput): Generator<number> {
    const { head, log } = this.journal;
    // What left the history before a newcomer had any of it is simply no longer history.
    if (!this.synced && this.handledUpTo === this.since) {
      const evicted = Math.min(this.audience.history?.evictedUpTo ?? 0, this.#joinedAt);
      this.handledUpTo = Math.max(this.handledUpTo, evicted);
    }
    while (this.handledUpTo < head && this.hasNewsAfter(0)) {
      const { id, history, evictedUpTo } = this.audience;
      const historyFrom = history?.evictedUpTo ?? Infinity;
      const lostUpTo = Math.min(evictedUpTo, historyFrom);
      if (lostUpTo > this.handledUpTo) {
        this.handledUpTo = lostUpTo;
        output.notice({ t: 'gap', reason: 'expired', of: [this.address] });
      }
      const isInHistory = history && historyFrom <= this.handledUpTo;
      const next = isInHistory
        ? history.after(this.handledUpTo, HISTORY_READ_AHEAD)
        : [log.nextFor(id, this.handledUpTo) ?? []].flat();
      const owed = next.filter(({ seq }) => seq <= Math.min(head, this.until));
      if (owed.length === 0) break;
      for (const entry of owed) {
        this.handledUpTo = entry.seq;
        this.feed.counters.replayed++;
        yield this.sendEntry(output, entry, true);
      }
    }
    this.handledUpTo = Math.max(this.handledUpTo, head);
    this.synced = true;
  }
}
