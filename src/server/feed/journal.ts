import { Audience, Run, type Member } from './audience.js';
import type { Entry, Publication } from './entry.js';
import { ReplayLog, type ReplayLimits } from './replay-log.js';

type Address = Pick<Publication, 'topic' | 'to'>;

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
  readonly retained?: readonly { readonly entry: Entry; readonly age: number }[];
}

/**
 * The channel's one order of broadcasts and direct sends, with the recent ones and the latest of each
 * key. Every client reads the same entries, and needs only a cursor. It holds no socket or timer.
 */
export class Journal {
  readonly everyone = new Audience(0, 0);
  readonly #topics = new Map<string, Audience>();
  readonly #peers = new Map<string, Audience>();
  readonly #peersWithStates = new Set<Audience>();
  readonly #limits: ReplayLimits;
  #runs: Run[] = [];
  #unstamped: Entry[] = [];
  // As in Audience, but of any audience. They stand in for one that did not exist at the time.
  #forgotten = 0;
  #forgottenRetirement = 0;
  log: ReplayLog;
  head = 0;
  /** Members have been offered everything up to here. */
  distributed = 0;
  keyCount = 0;

  constructor(
    public epoch: string,
    readonly isKeyed: boolean,
    limits: ReplayLimits,
    /** Other nodes' clients may resume here, so entries are kept even with no audience. */
    private readonly isShared: boolean,
  ) {
    this.#limits = limits;
    this.log = new ReplayLog(limits);
  }

  join(address: Address, member: Member): Audience {
    const audience = this.#audience(address) ?? this.#create(address);
    audience.members.add(member);
    return audience;
  }

  leave(address: Address, member: Member): void {
    const audience = this.#audience(address);
    if (!audience) return;
    audience.members.delete(member);
    if (address.to !== undefined && audience.members.size === 0) this.#clearStates(audience);
    this.#release(address, audience);
  }

  hasKey(publication: Publication): boolean {
    return this.#audience(publication)?.states?.get(publication.key ?? '')?.json !== undefined;
  }

  /** The broadcast states that are not retired. */
  *states(): Generator<Entry> {
    for (const { states } of [this.everyone, ...this.#topics.values()]) {
      for (const entry of states?.values() ?? []) if (entry.json !== undefined) yield entry;
    }
  }

  append(entry: Entry): void {
    this.head = entry.seq;
    const audience = this.#keep(entry);
    if (!audience && !this.isShared) {
      this.#forgotten = entry.seq;
      return;
    }
    this.log.push(entry);
    this.#unstamped.push(entry);
    if (!audience?.members.size) return;
    let run = this.#runs.at(-1);
    if (run?.audience !== audience) this.#runs.push((run = new Run(audience)));
    run.push(entry);
  }

  /** Gives new entries their time, and forgets those that are too old. */
  age(now: number): void {
    if (this.#unstamped.length > 0) {
      for (const entry of this.#unstamped) entry.time = now;
      this.#unstamped = [];
    }
    for (let entry; (entry = this.log.shiftAged(now));) this.#forget(entry);
  }

  /** Offers what was appended since the last call to its audiences. */
  distribute(): void {
    for (const run of this.#runs) for (const member of run.audience.members) member.offer(run);
    this.#runs = [];
    this.distributed = this.head;
  }

  /** Comes after `distribute`, so that a burst larger than the log reaches those who keep up. */
  trim(): void {
    for (let entry; (entry = this.log.shiftExcess());) this.#forget(entry);
  }

  /** Replaces everything with a backplane's history. Members learn what they missed as they read on. */
  restore({ epoch, head, log, states }: History, now: number): void {
    this.age(now);
    this.distribute();
    for (const member of this.everyone.members) member.fallBehind();
    const forgotten = log[0] ? log[0].seq - 1 : head;
    // A snapshot makes up for missed states, but not for those that were sent to one peer.
    if (this.isKeyed && epoch === this.epoch && forgotten > this.head) {
      for (const member of this.everyone.members) member.announceGap('expired');
    }
    for (const audience of [this.everyone, ...this.#topics.values(), ...this.#peers.values()]) {
      audience.forgotten = audience.forgottenRetirement = forgotten;
      // A backplane keeps no direct states, so a peer's own outlive it, as older than all that follows.
      if (!this.#peersWithStates.has(audience)) this.#clearStates(audience);
      else if (epoch !== this.epoch)
        audience.states?.forEach((entry, key, map) => map.set(key, { ...entry, seq: 0 }));
    }
    this.#forgotten = this.#forgottenRetirement = forgotten;
    this.epoch = epoch;
    this.head = this.distributed = head;
    this.log = new ReplayLog(this.#limits);
    for (const entry of states) this.#keep(entry);
    for (const entry of log) {
      entry.time = now;
      this.log.push(entry);
      this.#keep(entry);
    }
    for (const [topic, audience] of this.#topics) this.#release({ topic, to: undefined }, audience);
  }

  /** Gives a peer that was on another node the states that were sent to it alone. */
  recallStates(to: string): void {
    const own = this.#peers.get(to);
    for (let index = 0, entry; (entry = this.log.at(index)); index++) {
      const isRetirement = entry.json === undefined && entry.topic === undefined;
      if (entry.to === to) this.#keep(entry);
      else if (isRetirement && own) this.#setState(own, entry.key ?? '', undefined);
    }
  }

  /** Records an entry as the latest of its key, and gives its audience if it has one. */
  #keep(entry: Entry): Audience | undefined {
    const { key, json, topic, to } = entry;
    const existing = this.#audience(entry);
    if (key === undefined) return existing;
    const audience = existing ?? (topic === undefined ? undefined : this.#create(entry));
    if (!audience) return undefined;
    this.#setState(audience, key, entry);
    if (to !== undefined) this.#peersWithStates.add(audience);
    if (json === undefined && audience === this.everyone) {
      for (const peer of this.#peersWithStates) this.#setState(peer, key, undefined);
    }
    return audience;
  }

  #setState(audience: Audience, key: string, entry: Entry | undefined): void {
    const states = (audience.states ??= new Map<string, Entry>());
    if (states.get(key)?.json !== undefined) this.keyCount--;
    if (entry?.json !== undefined) this.keyCount++;
    if (entry) states.set(key, entry);
    else states.delete(key);
  }

  #clearStates(audience: Audience): void {
    for (const key of audience.states?.keys() ?? []) this.#setState(audience, key, undefined);
    this.#peersWithStates.delete(audience);
  }

  #forget(entry: Entry): void {
    const { seq, key, json } = entry;
    const audience = this.#audience(entry);
    this.#forgotten = Math.max(this.#forgotten, seq);
    if (audience) audience.forgotten = Math.max(audience.forgotten, seq);
    if (json !== undefined || key === undefined || audience?.states?.get(key) !== entry) return;
    this.#forgottenRetirement = audience.forgottenRetirement = seq;
    this.#setState(audience, key, undefined);
    this.#release(entry, audience);
  }

  #audience({ topic, to }: Address): Audience | undefined {
    if (to !== undefined) return this.#peers.get(to);
    return topic === undefined ? this.everyone : this.#topics.get(topic);
  }

  #create({ topic, to }: Address): Audience {
    const audience = new Audience(this.#forgotten, this.#forgottenRetirement);
    if (to !== undefined) this.#peers.set(to, audience);
    else if (topic !== undefined) this.#topics.set(topic, audience);
    return audience;
  }

  #release({ topic, to }: Address, audience: Audience): void {
    if (!audience.isEmpty) return;
    if (to !== undefined) this.#peers.delete(to);
    else if (topic !== undefined) this.#topics.delete(topic);
  }
}
