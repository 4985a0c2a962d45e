// Entries as the text of actorwire.v1 frames.
import { isUnreadable, sizeOf, type Entry } from '../feed/entry.js';

// Well under the 1 MiB that many WebSocket libraries accept by default.
export const MAX_BATCH_LENGTH = 64 * 1024;

/** @param isFirst - The first state of a run says when it was sent, so that a client can tell when it comes late. */
export function entryFrame(entry: Entry, inOrder: boolean, isFirst = false): string {
  const position = inOrder ? `,"seq":${entry.seq}` : '';
  if (isUnreadable(entry)) return `{"t":"gap"${position},"reason":"invalid"}`;
  return entry.json === undefined
    ? `{"t":"retire"${position}${topicOf(entry)},"key":${JSON.stringify(entry.key)}}`
    : `{"t":"msg"${position}${timeOf(entry, isFirst)}${topicOf(entry)},"d":${entry.json}}`;
}

/** One frame for each entry of a run. */
export function runFrames(entries: readonly Entry[]): string[] {
  return entries.map((entry, index) => entryFrame(entry, true, index === 0));
}

/** As `runFrames`, but messages in a row share a frame, which a client reads in two thirds of the time. */
export function sharedFrames(entries: readonly Entry[]): string[] {
  return rowsOf(entries).map((row, index) => {
    const last = row.at(-1) as Entry;
    if (row.length === 1) return entryFrame(last, true, index === 0);
    const fields = `"seq":${last.seq}${timeOf(row[0] as Entry, index === 0)}${topicOf(last)}`;
    return `{"t":"msgs",${fields},"d":[${row.map(({ json }) => json).join()}]}`;
  });
}

/** Splits a run into rows of messages that fit a batch. Any other entry stands alone. */
function rowsOf(entries: readonly Entry[]): Entry[][] {
  const rows: Entry[][] = [];
  let row: Entry[] = [];
  let length = Infinity;
  for (const entry of entries) {
    const size = entry.json === undefined ? Infinity : sizeOf(entry);
    if ((length += size) > MAX_BATCH_LENGTH) {
      rows.push((row = []));
      length = size;
    }
    row.push(entry);
  }
  return rows;
}

function timeOf({ key, time }: Entry, isFirst: boolean): string {
  return isFirst && key !== undefined ? `,"time":${Math.round(time)}` : '';
}

function topicOf({ topic }: Entry): string {
  return topic === undefined ? '' : `,"topic":${JSON.stringify(topic)}`;
}
