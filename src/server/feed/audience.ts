import { sizeOf, type Entry } from './entry.js';

/** Consecutive entries for one audience. What a dialect makes of them is made once, for all. */
export class Run {
  readonly entries: Entry[] = [];
  firstSeq = 0;
  size = 0;
  v1Frames: Buffer | undefined;
  v1SharedFrames: Buffer | undefined;
  plainFrames: Buffer | undefined;

  constructor(readonly audience: Audience) {}

  push(entry: Entry): void {
    if (this.entries.push(entry) === 1) this.firstSeq = entry.seq;
    this.size += sizeOf(entry);
  }
}

export interface Member {
  offer(run: Run): void;
  /** The journal is about to be replaced, and what comes next must be looked up in it. */
  fallBehind(): void;
  announceGap(reason: 'expired'): void;
}

/** Everyone, one topic, or one peer: who is in it, and its latest entry for each key. */
export class Audience {
  readonly members = new Set<Member>();
  /** A retired key stays here for as long as its retirement is in the replay log. */
  states: Map<string, Entry> | undefined;

  constructor(
    /** No entry for this audience that comes after this one has left the replay log. */
    public forgotten: number,
    /** The same, for retirements alone. */
    public forgottenRetirement: number,
  ) {}

  get isEmpty(): boolean {
    return this.members.size === 0 && !this.states?.size;
  }
}
