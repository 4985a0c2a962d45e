import { isUnreadable, sizeOf, type Entry } from './entry.js';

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
