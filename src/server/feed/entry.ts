/** A message, or the retirement of a key, before it has a place in the order. */
export interface Publication {
  /** Only this topic's members get it. */
  readonly topic: string | undefined;
  /** Only the peer with this id gets it. */
  readonly to: string | undefined;
  readonly key: string | undefined;
  /** The payload. Without one, `key` is retired. */
  readonly json: string | undefined;
}

/** A publication in the channel's one order. */
export interface Entry extends Publication {
  readonly seq: number;
  /** When it was first offered to clients, by `performance.now()`. */
  time: number;
}

/** Holds the place of what a backplane could not read, so that its audience is told of a gap. */
export function unreadable(topic: string | undefined, to: string | undefined): Publication {
  return { topic, to, key: undefined, json: undefined };
}

export function isUnreadable({ key, json }: Publication): boolean {
  return json === undefined && key === undefined;
}

export function toEntry(seq: number, { topic, to, key, json }: Publication): Entry {
  return { seq, time: 0, topic, to, key, json };
}

// What an entry's frame adds to its text, roughly.
const OVERHEAD = 32;

export function sizeOf({ json, key, topic }: Publication): number {
  return OVERHEAD + (json ?? key ?? '').length + (topic?.length ?? 0);
}
