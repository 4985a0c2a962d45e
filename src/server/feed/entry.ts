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

export function toEntry(seq: number, { topic, to, key, json }: Publication): Entry {
  return { seq, time: 0, topic, to, key, json };
}

// What an entry's frame adds to its text, roughly.
const OVERHEAD = 32;

export function sizeOf({ json, key, topic }: Publication): number {
  return OVERHEAD + (json ?? key ?? '').length + (topic?.length ?? 0);
}
