import type { Contract } from '../channel/contract.js';
import { Deadlines } from '../core/deadlines.js';
import { now } from '../core/env.js';
import { failure, type Report } from '../core/errors.js';
import { Queue } from '../core/queue.js';
import { randomText } from '../core/random-text.js';
import { Activity } from './activity.js';
import type { Backplane, BackplaneLink, BackplaneNode } from './backplane.js';
import { contentOf, toEntry, type Entry, type Publication } from './feed/entry.js';
import { HistoryBudget } from './feed/event-history.js';
import { Journal, type JournalOptions } from './feed/journal.js';
import { WriteScheduler } from './feed/write-scheduler.js';
import type { Limits } from './options.js';
import { Roster, type PresenceChange } from './presence.js';
import { checkPublication, historyOf } from './publications.js';
import type { Barrier } from './session/replies.js';
import { Recency } from './sources/recency.js';
import type { SourceHost } from './sources/source-stream.js';
import type { Sources } from './sources/sources.js';
import { StateLimits } from './state-limits.js';
import type { Refusals } from './stats.js';

// A backplane that takes longer than this to return a broadcast no longer holds answers back.
const MAX_BARRIER_WAIT = 1000;

/** Takes publications to the journal: through the backplane, which numbers them, and back. */
export class ChannelNode implements SourceHost {
  readonly roster = new Roster();
  readonly activity = new Activity();
  readonly historyBudget: HistoryBudget;
  readonly journal: Journal;
  readonly sourceJournal: Journal;
  readonly scheduler: WriteScheduler;
  readonly stateLimits: StateLimits;
  readonly recency = new Recency();
  /** The content of this node's last publications, of which the backplane may not have returned all. */
  readonly #recent = new Queue<string>();
  readonly #barrierDeadlines = new Deadlines<() => void>(MAX_BARRIER_WAIT, (giveUp) => giveUp());
  #recentBytes = 0;
  #barrier: Barrier | undefined;
  #hasPublished = false;
  #isStalled = false;
  backplane: BackplaneLink = localLink((entry) => {
    this.#append(entry);
    this.scheduler.schedule();
  });
  /** They pass broadcasts on to the watchers of streams that also have a source. */
  sources: Pick<Sources, 'relay' | 'restored'> | undefined;
  isClosing = false;
  /** How many states and retirements this node has published. */
  stateChanges = 0;

  constructor(
    private readonly contract: Contract,
    private readonly limits: Limits,
    readonly refusals: Refusals,
    readonly report: Report,
    private readonly isShared: boolean,
  ) {
    this.historyBudget = new HistoryBudget(limits.maxHistoryBytes);
    this.journal = this.#newJournal({ isShared });
    this.sourceJournal = this.#newJournal({ isShared: false, isHeldOnly: true });
    this.stateLimits = new StateLimits(limits, this.journal, this.sourceJournal, refusals);
    this.scheduler = new WriteScheduler([this.journal, this.sourceJournal], limits.replay);
  }

  async join(
    backplane: Backplane,
    clients: Pick<BackplaneNode, 'changeAccess' | 'deliverPost'>,
  ): Promise<void> {
    const { journal, scheduler } = this;
    const { replay, maxKeys, maxHistoryBytes } = this.limits;
    this.backplane = await backplane.open({
      replay,
      maxKeys,
      maxHistoryBytes,
      report: this.report,
      check: (publication) => checkPublication(this.contract, publication),
      restore: (history) => {
        scheduler.distribute(now());
        const { epoch, head } = journal;
        journal.restore(history, now());
        const isWhole = epoch === journal.epoch && journal.evictedUpTo <= head;
        this.sources?.restored(isWhole ? history.log.filter(({ seq }) => seq > head) : undefined);
        scheduler.schedule();
      },
      append: (entry) => this.#append(entry),
      flush: () => {
        this.#trimRecent();
        this.recency.keepLast(this.backplane.unflushed);
        if (this.backplane.unflushed === 0) this.stateLimits.flushed();
        scheduler.flush();
      },
      fellBehind: () => this.recency.fellBehind(),
      caughtUp: () => this.recency.caughtUp(),
      states: () => journal.states(),
      presenceChanged: (node, change) => this.roster.apply(node, change),
      ...clients,
    });
  }

  readonly publish = (publication: Publication): void => {
    if (this.isClosing) throw failure('CLOSED', 'The server is closed.');
    this.stateLimits.check(this.journal, publication);
    this.backplane.publish(publication);
    this.#hasPublished = true;
    const { key, json, stream } = publication;
    if (key !== undefined) this.stateChanges++;
    if (!this.isShared) return;
    if (key !== undefined && stream !== undefined) this.recency.sent(publication);
    if (json === undefined) this.stateLimits.retiring(publication);
    const content = contentOf(publication);
    this.#recent.push(content);
    this.#recentBytes += content.length;
    this.#trimRecent();
  };

  publishLocally(publication: Publication): void {
    const journal = this.sourceJournal;
    this.scheduler.append(journal, toEntry(journal.head + 1, publication));
    this.scheduler.schedule();
    this.#hasPublished = true;
    if (publication.key !== undefined) this.stateChanges++;
    if (this.activity.publications.observed) this.activity.publications.next(publication);
  }

  flushNow(): void {
    this.scheduler.distribute(now());
    this.scheduler.flush();
  }

  changePresence(change: PresenceChange): void {
    this.roster.apply('', change);
    this.backplane.presenceChanged(change);
  }

  /** The content of what this node has published and the backplane has not returned yet. */
  unflushed(): string[] {
    this.#trimRecent();
    return Array.from({ length: this.#recent.size }, (_, i) => this.#recent.at(i) as string);
  }

  /** What an answer that is given now must not overtake. Answers share it until more is published. */
  barrier(): Barrier | undefined {
    if (!this.#hasPublished) return this.#barrier;
    this.#hasPublished = false;
    const barrier: Barrier = {
      flushed: undefined,
      seq: this.journal.head,
      sourceSeq: this.sourceJournal.head,
      time: now(),
    };
    const { unflushed, isUp } = this.backplane;
    if (unflushed > 0 && isUp && !this.#isStalled) barrier.flushed = this.#awaitFlush(barrier);
    return (this.#barrier = barrier);
  }

  #awaitFlush(barrier: Barrier): Promise<void> {
    return new Promise((resolve) => {
      const open = (isStalled: boolean): void => {
        this.#isStalled = isStalled;
        if (!barrier.flushed) return;
        Object.assign(barrier, {
          flushed: undefined,
          seq: this.journal.head,
          sourceSeq: this.sourceJournal.head,
          time: now(),
        });
        resolve();
      };
      const deadline = this.#barrierDeadlines.add(() => open(true));
      void this.backplane.flushed().then(() => {
        this.#barrierDeadlines.remove(deadline);
        open(false);
      });
    });
  }

  #append(entry: Entry): void {
    this.scheduler.append(this.journal, entry);
    if (entry.json === undefined) this.stateLimits.retired(entry);
    if (entry.stream !== undefined) this.sources?.relay(entry);
    const { publications } = this.activity;
    // A broadcast to a running source has been counted where it was passed on.
    if (publications.observed && !this.sourceJournal.find(entry.audienceId)?.hasSource) {
      publications.next(entry);
    }
  }

  /** What would not fit into the replay log could not be sent to a dismissed peer anyway. */
  #trimRecent(): void {
    const { maxMessages, maxBytes } = this.limits.replay;
    const count = Math.min(this.backplane.unflushed, maxMessages);
    while (this.#recent.size > count || this.#recentBytes > maxBytes) {
      this.#recentBytes -= (this.#recent.shift() as string).length;
    }
  }

  #newJournal(kind: Pick<JournalOptions, 'isShared' | 'isHeldOnly'>): Journal {
    const { streams } = this.contract;
    return new Journal(randomText(9), {
      replay: this.limits.replay,
      historyBudget: this.historyBudget,
      historyOf: (name) => historyOf(streams.get(name)),
      ...kind,
    });
  }
}

/** The link of a node that has no backplane. It numbers each publication at once. */
export function localLink(append: (entry: Entry) => void): BackplaneLink {
  let seq = 0;
  return {
    publish: (publication) => append(toEntry(++seq, publication)),
    isUp: true,
    unflushed: 0,
    changeAccess: () => Promise.resolve(),
    flushed: () => Promise.resolve(),
    whenRead: () => undefined,
    presenceChanged: () => {},
    close: () => Promise.resolve(),
  };
}
