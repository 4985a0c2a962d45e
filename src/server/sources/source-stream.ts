/*
 * One stream with one value of its params, as a source or a query fills it on this node. Broadcasts
 * reach it too, and the newest value of a key wins. A load counts as of when it began, since it may
 * have read the database long before it gives its rows. Anything else counts as of when it was given.
 */
import type { Report } from '../../core/errors.js';
import type { Audience, AudienceStatus } from '../feed/audience.js';
import { isUnreadable, unreadable, type Entry, type Publication } from '../feed/entry.js';
import type { Journal } from '../feed/journal.js';
import type { StateLimits } from '../state-limits.js';
import type { Refusals } from '../stats.js';
import type { Watchable } from '../stream-rules.js';
import type { Period, Recency } from './recency.js';

/** The node, as its sources see it. */
export interface SourceHost {
  /** The journal of broadcasts. */
  readonly journal: Journal;
  readonly sourceJournal: Journal;
  readonly stateLimits: StateLimits;
  readonly recency: Recency;
  readonly refusals: Refusals;
  readonly report: Report;
  readonly isClosing: boolean;
  /** Numbers a value and sends it. */
  publishLocally(publication: Publication): void;
  /** Writes what has been published now, instead of at the end of the turn. */
  flushNow(): void;
}

interface Load {
  readonly began: number;
  /** The keys that were broadcast or retired since then, and that the load has not given yet. */
  readonly overtaken: Set<string>;
}

export class SourceStream {
  readonly audience: Audience;
  /** For each key whose value came from the source, the moment that the value counts as of. */
  readonly #given = new Map<string, number>();
  #load: Load | undefined;
  /** How many values and retirements it has published, and how many of those were broadcasts. */
  changes = 0;
  relayed = 0;

  constructor(
    readonly target: Watchable,
    readonly host: SourceHost,
  ) {
    const audience = (this.audience = host.sourceJournal.audienceOf(target.recipients));
    host.sourceJournal.reset(audience);
    audience.hasSource = true;
    audience.status = 'loading';
    audience.isBlank = true;
  }

  get status(): AudienceStatus {
    return this.audience.status;
  }

  set status(status: AudienceStatus) {
    if (status === this.audience.status) return;
    this.audience.status = status;
    if (status === 'live') this.audience.isBlank = false;
    this.audience.statusSeq = this.audience.lastSeq;
    for (const member of this.audience.members) member.feed.statusChanged(member);
  }

  beginLoad(): void {
    this.#load = { began: this.host.recency.tick(), overtaken: new Set() };
  }

  /** Publishes a value of a source. Throws `OVERLOADED` if there is no room for it. */
  give(value: Publication): void {
    if (value.key !== undefined && !this.#claim(value.key)) return;
    const { stateLimits, sourceJournal } = this.host;
    if (!stateLimits.hasRoom(sourceJournal, value)) this.#dropLeftovers();
    stateLimits.check(sourceJournal, value);
    this.#publish(value);
  }

  /** A source has given its first values. What only an earlier run gave is gone. */
  endLoad(): void {
    this.#dropLeftovers();
    this.#load = undefined;
  }

  /** Ends a load that gives all states at once, and publishes what differs. Throws as `give` does. */
  replaceWith(states: ReadonlyMap<string, Publication>): void {
    const { stateLimits, sourceJournal } = this.host;
    for (const entry of this.#states()) {
      const key = entry.key as string;
      if (states.has(key) || this.#load?.overtaken.has(key)) continue;
      this.#given.delete(key);
      this.#publish({ ...entry, json: undefined, unreadable: undefined, except: undefined });
    }
    for (const [key, state] of states) {
      if (!this.#claim(key) || this.audience.states?.get(key)?.json === state.json) continue;
      stateLimits.check(sourceJournal, state);
      this.#publish(state);
    }
    this.#load = undefined;
  }

  /** Passes on a broadcast, unless it is older. Gives false if only a new load can tell which is newer. */
  relay(entry: Entry, { earliest, latest }: Period): boolean {
    const { key } = entry;
    const load = this.#load;
    if (key !== undefined) {
      const given = this.#given.get(key) ?? 0;
      if (given > earliest) return given > latest;
      if (load && given < load.began && latest > load.began) {
        if (earliest < load.began || load.overtaken.size >= this.host.stateLimits.maxKeys)
          return false;
        load.overtaken.add(key);
      }
      this.#given.delete(key);
    }
    this.relayed++;
    this.#publish(entry);
    return true;
  }

  /** Takes over the states that were broadcast to it, for the keys that its source has not given. */
  adoptBroadcasts(): void {
    for (const entry of this.#broadcasts?.entries() ?? []) {
      const key = entry.key as string;
      const isNew = isUnreadable(entry) || this.audience.states?.get(key)?.json !== entry.json;
      if (isNew && !this.#given.has(key)) this.#publish(entry);
    }
  }

  /** Values may be missing from here on. Watchers of events are told by a gap. */
  interrupt(gapReason: string): void {
    const { stream, topic } = this.target.recipients;
    const lost = { stream, topic, to: undefined, key: undefined, json: undefined, gapReason };
    this.#load = undefined;
    if (!this.target.isKeyed) this.#publish(unreadable(lost));
    this.status = 'stale';
  }

  close(): void {
    const { sourceJournal } = this.host;
    this.audience.hasSource = false;
    sourceJournal.reset(this.audience);
    sourceJournal.release(this.audience);
  }

  get #broadcasts(): Audience['states'] {
    return this.host.journal.find(this.audience.id)?.states;
  }

  #states(): Entry[] {
    const entries = [...(this.audience.states?.entries() ?? [])];
    return entries.filter(({ json, unreadable }) => (json ?? unreadable) !== undefined);
  }

  /** Notes that the source gives a key. Gives false if a broadcast of that key is newer. */
  #claim(key: string): boolean {
    const load = this.#load;
    const isLoaded = load && (this.#given.get(key) ?? 0) < load.began;
    this.#given.set(key, isLoaded ? load.began : this.host.recency.tick());
    return !load?.overtaken.delete(key);
  }

  /** Retires the states that the present load has not given, or puts their broadcasts back. */
  #dropLeftovers(): void {
    const load = this.#load;
    if (!load) return;
    for (const entry of this.#states()) {
      const key = entry.key as string;
      if ((this.#given.get(key) ?? 0) >= load.began) continue;
      const kept = this.#broadcasts?.get(key);
      this.#given.delete(key);
      // A peer that the broadcast left out has the failed run's value too.
      if (kept?.json !== entry.json)
        this.#publish({ ...entry, json: kept?.json, except: undefined });
    }
  }

  #publish(publication: Publication): void {
    this.changes++;
    this.audience.isBlank = false;
    this.host.publishLocally(publication);
  }
}
