import type { History } from '../server/feed/journal.js';
import { isOutOfMemory, type RedisConnection } from './connection.js';
import { toCount, type Decoder, type StreamEntry } from './decoder.js';
import { Script } from './script.js';
import type { Store } from './store.js';

type Replies = [
  meta: (string | null)[],
  states: string[],
  streamStates: string[],
  log: StreamEntry[],
  history: string[],
  time: [seconds: string, microseconds: string],
];

/** All that Redis holds of a channel at one moment. */
export interface Snapshot extends History {
  /** The id in the log to read on from. */
  readonly cursor: string;
  /** The id of the last change of access. */
  readonly lastAccess: string;
  /** Redis's own time. */
  readonly now: number;
}

/** Gives `undefined` if `epoch` is over. */
export async function loadSnapshot(
  { connection, keys }: Store,
  decoder: Decoder,
  epoch: string,
): Promise<Snapshot | undefined> {
  const replies = await readAtOnce(connection, [
    ['HMGET', keys.meta, 'epoch', 'head', 'lastAccess'],
    ['HGETALL', keys.states],
    ['HGETALL', keys.streamStates],
    ['XREVRANGE', keys.log, '+', '-'],
    ['ZRANGE', keys.history, '0', '-1'],
    ['TIME'],
  ]);
  const [meta, states, streamStates, log, history, time] = replies as Replies;
  if (meta[0] !== epoch) return undefined;
  const [seconds, microseconds] = time;
  const now = Number(seconds) * 1000 + Math.floor(Number(microseconds) / 1000);
  const head = toCount(meta[1]);
  if (Number.isNaN(head)) throw new Error(`${keys.meta} is damaged. Delete it to start afresh`);

  // Only the batches that lead up to the head with nothing missing can be replayed.
  const batches = [];
  let end = head;
  for (const entry of log) {
    const batch = decoder.batch(entry);
    if (batch?.epoch !== epoch || batch.seq + batch.lines.length - 1 !== end) continue;
    batches.push(batch);
    end = batch.after;
  }
  return {
    epoch,
    head,
    log: batches.reverse().flatMap((batch) => decoder.entries(batch)),
    states: decoder.states(states, streamStates, head),
    retained: decoder.retained(history, head, now),
    cursor: log[0]?.[0] ?? '0-0',
    lastAccess: meta[2] ?? '0-0',
    now,
  };
}

const READ_AT_ONCE = new Script(`
local replies = {}
for i, command in ipairs(cjson.decode(ARGV[1])) do replies[i] = redis.call(unpack(command)) end
return replies
`);

/** A full Redis refuses even a transaction that only reads. It allows a script, which is far slower. */
async function readAtOnce(connection: RedisConnection, commands: string[][]): Promise<unknown[]> {
  const { bulkTimeout } = connection;
  try {
    const transaction = [['MULTI'], ...commands, ['EXEC']];
    const sent = transaction.map((args) => connection.send<unknown[]>(args, bulkTimeout));
    const replies = (await Promise.all(sent)).at(-1) ?? [];
    for (const reply of replies) if (reply instanceof Error) throw reply;
    return replies;
  } catch (error) {
    if (!isOutOfMemory(error)) throw error;
    const keys = commands.flatMap((args) => args.slice(1, 2));
    return connection.run(READ_AT_ONCE, keys, [JSON.stringify(commands)], bulkTimeout);
  }
}
