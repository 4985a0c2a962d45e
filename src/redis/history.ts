import type { History } from '../server/feed/journal.js';
import type { Store } from './store.js';
import { toCount, type Decoder, type StreamEntry } from './decoder.js';

type Snapshot = [meta: (string | null)[], states: string[], stream: StreamEntry[]];

export interface StoredHistory extends History {
  /** The id in the stream to read on from. */
  readonly cursor: string;
}

/** Reads all of a channel as of one moment. Gives `undefined` if `epoch` is over. */
export async function loadHistory(
  store: Store,
  decoder: Decoder,
  epoch: string,
): Promise<StoredHistory | undefined> {
  const { keys } = store;
  const { bulkTimeout } = store.connection;
  const commands = [
    ['MULTI'],
    ['HMGET', keys.meta, 'epoch', 'head'],
    ['HGETALL', keys.states],
    ['XREVRANGE', keys.stream, '+', '-'],
    ['EXEC'],
  ];
  const replies = await Promise.all(
    commands.map((args) => store.connection.send(args, bulkTimeout)),
  );
  const snapshot = replies.at(-1) as Snapshot;
  for (const part of snapshot) if (part instanceof Error) throw part;
  const [meta, states, stream] = snapshot;
  if (meta[0] !== epoch) return undefined;
  const head = toCount(meta[1]);
  if (Number.isNaN(head)) throw new Error(`${keys.meta} is damaged. Delete it to start afresh`);

  // The log is what leads up to the head with nothing missing.
  const batches = [];
  let end = head;
  for (const entry of stream) {
    const batch = decoder.batch(entry);
    if (batch?.epoch !== epoch || batch.seq + batch.lines.length - 1 !== end) continue;
    batches.push(batch);
    end = batch.after;
  }
  const log = batches.reverse().flatMap((batch) => decoder.entries(batch));
  const cursor = stream[0]?.[0] ?? '0-0';
  return { epoch, head, log, states: decoder.states(states, head), cursor };
}
