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
  /** Why an unreadable entry is a gap, where that is not `invalid`. */
  readonly gapReason?: string | undefined;
}

/** How many events a stream keeps for each of its params. Either limit may be `Infinity`. */
export interface HistoryLimits {
  readonly maxMessages: number;
  readonly maxAge: number;
}

/** A publication in the channel's one order. */
export interface Entry extends Publication {
  readonly seq: number;
  /** Equal for entries that go to the same clients. */
  readonly audienceId: string;
  /** When it was first offered to clients, by `performance.now()`. */
  time: number;
}

/** Takes the place of a message that is lost to this node, so that its audience is told of a gap. */
export function unreadable(publication: Publication): Publication {
  return { ...publication, json: undefined, unreadable: publication.json ?? '' };
}

export function isUnreadable(publication: Publication): boolean {
  return publication.unreadable !== undefined;
}

/** Whether it is the one state of a named stream, and an array. */
export function isList({ stream, key, json }: Publication): boolean {
  return key === '' && stream !== undefined && json?.[0] === '[';
}

/** A backplane gives back copies, so a publication is recognised by its content. */
export function contentOf(publication: Publication): string {
  return `${audienceIdOf(publication)}\n${publication.key ?? ''}\n${publication.json ?? ''}`;
}

/** Whom a publication is for. */
export type Recipients = Partial<Pick<Publication, 'stream' | 'topic' | 'to'>>;

/** The id of `toClient` outside any topic. */
export const EVERYONE = '';

export function audienceIdOf({ stream, topic, to }: Recipients): string {
  if (to !== undefined) return `@${to}`;
  if (stream !== undefined) return `${stream.length}:${stream}${topic}`;
  return topic === undefined ? EVERYONE : `/${topic}`;
}

export function toEntry(seq: number, publication: Publication): Entry {
  const { stream, topic, to, except, history, key, json, unreadable, gapReason } = publication;
  const audienceId = audienceIdOf(publication);
  return {
    seq,
    audienceId,
    time: Infinity,
    stream,
    topic,
    to,
    except,
    history,
    key,
    json,
    unreadable,
    gapReason,
  };
}

// An entry's frame adds about this much to its payload.
const OVERHEAD = 32;

export function sizeOf({ json, unreadable, key, topic }: Publication): number {
  return OVERHEAD + (json ?? unreadable ?? key ?? '').length + (topic?.length ?? 0);
}

/**
 * Entries for one audience that are sent together: those published in a row, or a page of a
 * snapshot. A batch is encoded once for each format, and every client is sent the same bytes.
 */
export class Batch {
  readonly entries: Entry[] = [];
  /** For each entry, the state that it replaced, which a change can be computed from. */
  readonly replaced: (Entry | undefined)[] = [];
  /** The connections keep their encodings of the batch here, each format at its own index. */
  readonly encodings: unknown[] = [];
  firstSeq = 0;
  lastSeq = 0;
  size = 0;
  hasUnreadable = false;
  /** The lowest number among the replaced states. */
  oldestReplaced = Infinity;
  /** The peers that some entry leaves out. */
  excepted: Set<string> | undefined;
  /** The burst that it belongs to is larger than the replay log, so it cannot be sent later. */
  outrunsLog = false;
  /** Its frames say when they were sent, so that a client can tell when they come late. */
  isTimed = false;

  constructor(readonly isSnapshotPage: boolean) {}

  push(entry: Entry, replaced?: Entry): void {
    if (this.entries.push(entry) === 1) this.firstSeq = entry.seq;
    this.lastSeq = entry.seq;
    this.size += sizeOf(entry);
    this.hasUnreadable ||= isUnreadable(entry);
    this.replaced.push(replaced);
    if (replaced) this.oldestReplaced = Math.min(this.oldestReplaced, replaced.seq);
    if (entry.except !== undefined) (this.excepted ??= new Set()).add(entry.except);
  }
}
