import { now } from '../../core/env.js';
import { Audience } from './audience.js';
import {
  audienceIdOf,
  EVERYONE,
  type Entry,
  type HistoryLimits,
  type Publication,
  type Recipients,
} from './entry.js';
import { EventHistory, type HistoryBudget } from './event-history.js';
import { ReplayLog, type ReplayLimits } from './replay-log.js';
import { isRetirement, StateStore } from './state-store.js';

interface Retained {
  readonly entry: Entry;
  readonly age: number;
}

/** All that a backplane knows of a channel at one moment. */
export interface History {
  /** Numbers are only comparable within one epoch. */
  readonly epoch: string;
  /** The number of the last entry. */
  readonly head: number;
  /** The latest entries, with none missing up to `head`. */
  readonly log: readonly Entry[];
  /** The latest entry of each key that is not retired, as of `head`. */
  readonly states: readonly Entry[];
  /** The events that streams keep for newcomers as of `head`, oldest first, each with its age in ms. */
  readonly retained?: readonly Retained[];
}

export interface JournalOptions {
  readonly replay: ReplayLimits;
  readonly historyBudget: HistoryBudget;
  readonly historyOf: (stream: string) => HistoryLimits | undefined;
  /** Other nodes' clients may resume here, so entries are kept even when they have no audience. */
  readonly isShared: boolean;
  /** No cursor reads its log, so states stay out of it, where large ones would evict events. */
  readonly isHeldOnly?: boolean;
}

/**
 * One numbered order of entries. It files each entry in the replay log, and in its audience's
 * states or history. Every client reads these same entries, and needs only a cursor.
 */
export class Journal {
  readonly everyone = new Audience(EVERYONE, {}, 0, 0, 0);
  readonly #audiences = new Map([[EVERYONE, this.everyone]]);
  readonly #peersWithStates = new Set<Audience>();
  readonly #options: JournalOptions;
  #unstamped: Entry[] = [];
  #retirementsEvictedUpTo = 0;
  log: ReplayLog;
  /** The number of the last entry. */
  head = 0;
  /** Subscriptions have been offered everything up to here. */
  distributed = 0;
  /** The highest sequence number evicted for any audience. A new audience must assume it was its own. */
  evictedUpTo = 0;
  keyCount = 0;
  stateBytes = 0;

  constructor(
    public epoch: string,
    options: JournalOptions,
  ) {
    this.#options = options;
    this.log = new ReplayLog(options.replay);
  }

  find(audienceId: string): Audience | undefined {
    return this.#audiences.get(audienceId);
  }

  /** The audience stays until `release` finds it unused. */
  audienceOf(recipients: Recipients): Audience {
    const id = audienceIdOf(recipients);
    let audience = this.#audiences.get(id);
    if (!audience) {
      const { head, evictedUpTo } = this;
      audience = new Audience(id, recipients, head, evictedUpTo, this.#retirementsEvictedUpTo);
      this.#audiences.set(id, audience);
    }
    return audience;
  }

  release(audience: Audience): void {
    if (audience.members.size === 0 && this.#peersWithStates.delete(audience)) {
      audience.states?.clear();
    }
    if (audience.isUnused && audience !== this.everyone) this.#audiences.delete(audience.id);
  }

  /** Empties an audience. Any client that resumes from an earlier position gets a gap or a snapshot. */
  reset(audience: Audience): void {
    this.#empty(audience, ++this.head);
  }

  /** The state that a publication would replace. */
  stateOf(publication: Publication): Entry | undefined {
    const entry = this.find(audienceIdOf(publication))?.states?.get(publication.key ?? '');
    return entry && !isRetirement(entry) ? entry : undefined;
  }

  /** The broadcast states that are not retired. */
  *states(): Generator<Entry> {
    for (const audience of this.#audiences.values()) {
      if (this.#peersWithStates.has(audience)) continue;
      for (const entry of audience.states?.entries() ?? []) if (!isRetirement(entry)) yield entry;
    }
  }

  /** Gives the entry's audience, if it has one. */
  append(entry: Entry): Audience | undefined {
    this.head = entry.seq;
    this.#keepState(entry);
    this.#keepEvent(entry, 0);
    const audience = this.find(entry.audienceId);
    if (audience) audience.lastSeq = entry.seq;
    if (audience || this.#options.isShared) {
      const isState = entry.key !== undefined && entry.json !== undefined;
      if (!(isState && this.#options.isHeldOnly)) this.log.push(entry);
      this.#unstamped.push(entry);
    } else {
      this.evictedUpTo = entry.seq;
    }
    return audience;
  }

  /** Gives new entries their time, and evicts those that are too old. */
  age(now: number): void {
    if (this.#unstamped.length > 0) {
      for (const entry of this.#unstamped) entry.time = now;
      this.#unstamped = [];
    }
    for (let entry; (entry = this.log.shiftAged(now));) this.#evicted(entry);
  }

  /** Evicts what is over the limits. It follows distribution, so that any burst reaches those who keep up. */
  trim(): void {
    for (let entry; (entry = this.log.shiftExcess());) this.#evicted(entry);
  }

  /** Replaces everything with a backplane's history. Subscriptions find what they missed as they read on. */
  restore({ epoch, head, log, states, retained = [] }: History, now: number): void {
    const evictedUpTo = log[0] ? log[0].seq - 1 : head;
    const isSameEpoch = epoch === this.epoch;
    for (const member of this.everyone.members) {
      member.feed.interrupt(isSameEpoch && evictedUpTo > this.head);
    }
    for (const audience of this.#audiences.values()) {
      // A backplane keeps no direct states, so a peer keeps its own, as older than a new epoch's.
      const own = this.#peersWithStates.has(audience)
        ? [...(audience.states?.entries() ?? [])]
        : [];
      this.#empty(audience, evictedUpTo);
      audience.lastSeq = head;
      for (const entry of own) this.#keepState(isSameEpoch ? entry : { ...entry, seq: 0 });
    }
    this.evictedUpTo = this.#retirementsEvictedUpTo = evictedUpTo;
    this.epoch = epoch;
    this.head = this.distributed = head;
    this.log = new ReplayLog(this.#options.replay);
    for (const entry of states) this.#keepState(entry);
    for (const { entry, age } of withoutHoles(retained, log)) this.#keepEvent(entry, age);
    for (const entry of log) {
      entry.time = now;
      this.log.push(entry);
      this.#keepState(entry);
    }
    for (const audience of this.#audiences.values()) this.release(audience);
  }

  /** Gives a peer that was on another node the states that were sent to it alone. */
  recallStates(own: Audience): void {
    for (let index = 0, entry; (entry = this.log.at(index)); index++) {
      if (entry.audienceId === own.id) this.#keepState(entry);
      else if (entry.audienceId === EVERYONE && isRetirement(entry)) {
        own.states?.delete(entry.key as string);
      }
    }
  }

  #keepState(entry: Entry): void {
    const { key, to } = entry;
    if (key === undefined) return;
    const audience =
      this.find(entry.audienceId) ?? (to === undefined ? this.audienceOf(entry) : undefined);
    if (!audience) return;
    (audience.states ??= new StateStore(this)).set(key, entry);
    if (to !== undefined) this.#peersWithStates.add(audience);
    if (audience === this.everyone && isRetirement(entry)) {
      for (const peer of this.#peersWithStates) peer.states?.delete(key);
    }
  }

  #keepEvent(entry: Entry, age: number): void {
    const { historyOf, historyBudget } = this.#options;
    const limits = entry.stream === undefined ? undefined : historyOf(entry.stream);
    if (!limits) return;
    const audience = this.find(entry.audienceId) ?? this.audienceOf(entry);
    const release = (): void => this.release(audience);
    audience.history ??= new EventHistory(limits, historyBudget, entry.seq - 1, release);
    const time = now();
    audience.history.push(entry, time - age);
    historyBudget.trim(time);
  }

  #empty(audience: Audience, evictedUpTo: number): void {
    audience.states?.clear();
    audience.history?.clear();
    audience.history = undefined;
    audience.lastSeq = audience.evictedUpTo = audience.retirementsEvictedUpTo = evictedUpTo;
  }

  #evicted(entry: Entry): void {
    const { seq, key } = entry;
    const audience = this.find(entry.audienceId);
    this.evictedUpTo = Math.max(this.evictedUpTo, seq);
    if (!audience) return;
    audience.evictedUpTo = Math.max(audience.evictedUpTo, seq);
    if (!isRetirement(entry) || audience.states?.get(key as string) !== entry) return;
    this.#retirementsEvictedUpTo = audience.retirementsEvictedUpTo = seq;
    audience.states.delete(key as string);
    this.release(audience);
  }
}

/**
 * A publisher whose contract has no `history` yet leaves its events only in the log. Each that
 * follows a retained event of its stream is added here, with the age of that event.
 */
function withoutHoles(retained: readonly Retained[], log: readonly Entry[]): Retained[] {
  const known = new Map(retained.map(({ entry, age }) => [entry.seq, age]));
  const entries = retained
    .map(({ entry }) => entry)
    .concat(log.filter(({ seq }) => !known.has(seq)));
  const ageByAudience = new Map<string, number>();
  const filled = [];
  for (const entry of entries.sort((a, b) => a.seq - b.seq)) {
    const age = known.get(entry.seq) ?? ageByAudience.get(entry.audienceId);
    if (age === undefined) continue;
    ageByAudience.set(entry.audienceId, age);
    filled.push({ entry, age });
  }
  return filled;
}
