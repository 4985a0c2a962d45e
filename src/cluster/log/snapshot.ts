import type { History } from '../../server/feed/journal.js';
import type { LogStore } from '../driver.js';
import { toCount, type Decoder } from './decoder.js';
import type { Lineage } from './lineage.js';
import { lineageOf } from './provenance.js';

/** All that Redis holds of a channel at one moment. */
export interface Snapshot extends History {
  /** The id in the log to read on from. */
  readonly cursor: string;
  /** The id of the last change of access. */
  readonly lastAccess: string;
  readonly lineage: Lineage;
  /** Redis's own time. */
  readonly now: number;
}

/** Gives `undefined` if `epoch` is over. */
export async function loadSnapshot(
  store: LogStore,
  decoder: Decoder,
  epoch: string,
): Promise<Snapshot | undefined> {
  const { meta, states, streamStates, log, history, now } = await store.load();
  if (meta.epoch !== epoch) return undefined;
  const head = toCount(meta.head);

  // Only the batches that lead up to the head with nothing missing can be replayed.
  const batches = [];
  let end = head;
  for (const record of log) {
    const batch = decoder.batch(record);
    if (batch?.epoch !== epoch || batch.seq + batch.lines.length - 1 !== end) continue;
    batches.push(batch);
    end = batch.after;
  }
  return {
    epoch,
    head,
    log: batches.reverse().flatMap((batch) => decoder.entries(batch)),
    states: decoder.states({ states, streamStates }, head),
    retained: decoder.retained(history, head, now),
    cursor: log[0]?.[0] ?? '0-0',
    lastAccess: meta.lastAccess ?? '0-0',
    lineage: lineageOf(meta),
    now,
  };
}
