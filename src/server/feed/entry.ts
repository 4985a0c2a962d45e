/** A message, or the retirement of a key, before it has a place in the order. */
export interface Publication {
  /** The name of its stream. `toClient` is the stream with no name. */
  readonly stream?: string | undefined;
  /** The topic of `toClient`, or the canonical params of a named stream. */
  readonly topic: string | undefined;
  /** The peer with this id does not get it. */
  readonly except?: string | undefined;
  /** How long the stream keeps this event for newcomers. */
  readonly history?: HistoryLimits | undefined;
  /** Only the peer with this id gets it. */
  readonly to: string | undefined;
  readonly key: string | undefined;
  /** The payload. Without one, `key` is retired. */
  readonly json: string | undefined;
  /** The stored payload that this node could not read, which is then not in `json`. */
  readonly unreadable?: string | undefined;
}

/** How many events a stream keeps for each of its params. Either limit may be `Infinity`. */
export interface HistoryLimits {
  readonly maxMessages: number;
  readonly maxAge: number;
}

/** A publication in the channel's one order. */
export interface Entry extends Publication {
  readonly seq: number;
  /** When it was first offered to clients, by `performance.now()`. */
  time: number;
}

/** Holds the place of what a backplane could not read, so that its audience is told of a gap. */
export function unreadable(publication: Publication): Publication {
  return { ...publication, json: undefined, unreadable: publication.json ?? '' };
}

export function isUnreadable(publication: Publication): boolean {
  return publication.unreadable !== undefined;
}

export function toEntry(seq: number, publication: Publication): Entry {
  const { stream, topic, to, except, history, key, json, unreadable } = publication;
  return { seq, time: 0, stream, topic, to, except, history, key, json, unreadable };
}

// What an entry's frame adds to its text, roughly.
const OVERHEAD = 32;

export function sizeOf({ json, key, topic }: Publication): number {
  return OVERHEAD + (json ?? key ?? '').length + (topic?.length ?? 0);
}
