/* The messages and timers of `sqliteStore`. `sql-messages.ts` says how they are ordered and read. */
import type { Prepare } from '../../database/sqlite-database.js';
import {
  PAGE_MESSAGES,
  PAGE_SIZE,
  ROW_SIZE,
  type InboxPage,
  type MessageChanges,
  type MessageStore,
  type StoredTimer,
} from './message-store.js';
import {
  earliestOf,
  END,
  idOf,
  inboxPageOf,
  laneOf,
  MESSAGE_COLUMNS,
  messageOf,
  NAME_DIGITS,
  prefixOfName,
  prefixOfReceiver,
  randomStart,
  RECEIVER_DIGITS,
  timerOf,
} from './sql-messages.js';
import type { Row } from './sql-rows.js';
import type { SqliteTables } from './sqlite-tables.js';
import { MAX_LOAD_SIZE, type Alarm, type EntityKey } from './store.js';

const TABLE = 'actorwire_messages';
const MESSAGES = `${TABLE} INDEXED BY ${TABLE}_lane WHERE timer IS NULL`;
const TIMERS = `${TABLE} INDEXED BY ${TABLE}_timers WHERE timer IS NOT NULL AND lane = ?`;
const SIZE = 'length(CAST(data AS BLOB))';

// A walk takes the place after which it begins, the place at which it ends, the time, and a count.
const firstAfter = (lane: string): string => `(SELECT seq FROM ${MESSAGES}
  AND lane > ${lane} AND lane < walk.last ORDER BY lane, seq LIMIT 1)`;
const WALK_MESSAGES = `WITH RECURSIVE walk(at, last, now, room, place, is_ready, bytes) AS (
    SELECT ?, ?, ?, ?, NULL, 0, 0
    UNION ALL SELECT lane, last, now, room - ifnull(due <= now, 0), seq, due <= now,
      bytes + CASE WHEN due <= now THEN ${SIZE} ELSE 0 END
    FROM walk JOIN ${TABLE} ON seq = coalesce(
      (SELECT seq FROM ${MESSAGES} AND lane = CASE WHEN is_ready THEN at END AND seq > place
        ORDER BY seq LIMIT 1),
      ${firstAfter('at')})
    WHERE room > 0 AND bytes < ${PAGE_SIZE})
  SELECT seq, ${MESSAGE_COLUMNS}, ${SIZE} AS size, NULL AS later
    FROM walk CROSS JOIN ${TABLE} ON seq = place WHERE is_ready
  UNION ALL SELECT ${'NULL, '.repeat(MESSAGE_COLUMNS.split(',').length + 2)} min(due)
    FROM walk CROSS JOIN ${TABLE} ON seq = place WHERE NOT is_ready`;
// A receiver with a message that is due at once has nothing earlier, so the walk leaves its other lanes out.
const WALK_HEADS = `WITH RECURSIVE walk(at, last, until, room, receiver, head_due) AS (
    SELECT ?, ?, ?, ?, NULL, NULL
    UNION ALL SELECT
      CASE due WHEN 0 THEN substr(lane, 1, ${NAME_DIGITS + RECEIVER_DIGITS}) || '${END}' ELSE lane END,
      last, until, room - ifnull(due <= until, 0), id, due
    FROM walk JOIN ${TABLE} ON seq = ${firstAfter('at')} WHERE room > 0)
  SELECT receiver AS id, head_due AS due FROM walk WHERE head_due <= until`;

const READY_TIMERS = `SELECT seq, ${MESSAGE_COLUMNS}, size FROM (
    SELECT seq AS place, size, sum(size) OVER (ORDER BY first_due, seq) - size AS earlier FROM (
      SELECT seq, due AS first_due, ${SIZE} AS size FROM ${TIMERS} AND due <= ?
      ORDER BY due LIMIT ${PAGE_MESSAGES})
  ) CROSS JOIN ${TABLE} ON seq = place WHERE earlier < ${PAGE_SIZE}`;
const NEXT_TIMER = `SELECT due FROM ${TIMERS} AND due IS NOT NULL AND due > ? ORDER BY due LIMIT 1`;
const DUE_TIMERS = `SELECT id, due FROM ${TABLE} INDEXED BY ${TABLE}_due
  WHERE timer IS NOT NULL AND name = ? AND due <= ? ORDER BY due LIMIT ?`;
const SELECT_TIMERS = `SELECT timer, message_id, time FROM ${TIMERS}`;
const WAITING_MESSAGES = `SELECT ${MESSAGE_COLUMNS} FROM ${MESSAGES}
  AND lane > ? AND lane < ? ORDER BY lane, seq LIMIT ?`;
const WAITING_TIMERS = `SELECT ${MESSAGE_COLUMNS} FROM ${TIMERS} ORDER BY due LIMIT ?`;
const PARKED = `SELECT id, ${MESSAGE_COLUMNS} FROM ${TABLE} INDEXED BY ${TABLE}_parked
  WHERE due IS NULL AND name = ? AND message_id > ? ORDER BY message_id LIMIT ?`;
const FIND_PARKED = `SELECT id FROM ${TABLE} WHERE message_id = ? AND name = ? AND due IS NULL`;
const RETRY = `UPDATE ${TABLE} SET due = 0, attempts = 0, error = NULL WHERE message_id = ?`;
const RECORD_FAILURE = `UPDATE ${TABLE} SET due = ?, error = ?, attempts = attempts + 1
  WHERE message_id = ? AND attempts = ?`;
const AMONG = 'message_id IN (SELECT value FROM json_each(?))';
const COUNT_AMONG = `SELECT count(*) AS count FROM ${TABLE} WHERE ${AMONG}`;
const DELETE_AMONG = `DELETE FROM ${TABLE} WHERE ${AMONG}`;
const DELETE = `DELETE FROM ${TABLE} WHERE message_id = ?`;
const INSERT = `INSERT INTO ${TABLE} (message_id, lane, name, id, sender, timer, time, due, data)
  VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)`;

export function sqliteMessages(tables: SqliteTables): MessageStore {
  /** Only a write that adds a message creates the table. Until then, every statement finds nothing. */
  const run = <T>(mode: 'read' | 'write', work: (prepare: Prepare) => T): Promise<T> =>
    tables.run(mode, [], (prepare) => work(tables.has(prepare, 'messages') ? prepare : onNoTable));
  const unpark =
    (sql: string) =>
    (name: string, messageId: string): Promise<string | undefined> =>
      run('write', (prepare) => {
        const [row] = prepare(FIND_PARKED).all(messageId, name) as Row[];
        if (row) prepare(sql).run(messageId);
        return row && idOf(row);
      });

  return {
    due: (name, until, limit) => run('read', (prepare) => due(prepare, name, until, limit)),
    pages: (receivers, now) =>
      run('read', (prepare) => {
        const pages = [];
        let size = 0;
        for (const receiver of receivers) {
          const page = readPage(prepare, receiver, now);
          pages.push(page);
          for (const { data } of page.messages) size += data.length + ROW_SIZE;
          if (size >= MAX_LOAD_SIZE) break;
        }
        return pages;
      }),
    recordFailures: (failures) =>
      run('write', (prepare) =>
        failures.map(
          ({ due = null, error, messageId, attempts }) =>
            prepare(RECORD_FAILURE).run(due, error, messageId, attempts - 1).changes > 0,
        ),
      ),
    parked: (name, after, limit) =>
      run('read', (prepare) => {
        const rows = prepare(PARKED).all(name, after, limit) as Row[];
        return rows.map((row) => messageOf(row, { name, id: idOf(row) }));
      }),
    waiting: (receiver, limit) =>
      run('read', (prepare) => {
        const prefix = prefixOfReceiver(receiver);
        const messages = prepare(WAITING_MESSAGES).all(prefix, prefix + END, limit);
        const timers = prepare(WAITING_TIMERS).all(prefix, limit - messages.length);
        return [...messages, ...timers].map((row) => messageOf(row as Row, receiver));
      }),
    retry: unpark(RETRY),
    discard: unpark(DELETE),
  };
}

const onNoTable: Prepare = () => ({ all: () => [], run: () => ({ changes: 0 }) });

export function loadTimers(prepare: Prepare, key: EntityKey): StoredTimer[] {
  return (prepare(SELECT_TIMERS).all(prefixOfReceiver(key)) as Row[]).map(timerOf);
}

export function canTake(prepare: Prepare, { taken }: MessageChanges): boolean {
  if (taken.length === 0) return true;
  const [row] = prepare(COUNT_AMONG).all(JSON.stringify(taken)) as Row[];
  return Number(row?.count) === taken.length;
}

export function writeMessages(prepare: Prepare, { taken, removed, added }: MessageChanges): void {
  const gone = [...taken, ...removed];
  if (gone.length > 0) prepare(DELETE_AMONG).run(JSON.stringify(gone));
  for (const message of added) {
    const { messageId, name, id, sender = null, timer = null, time, data } = message;
    prepare(INSERT).run(messageId, laneOf(message), name, id, sender, timer, time, time, data);
  }
}

/** Walks the lanes with a prefix from a random one to the last, and then from the first. */
function walk(prepare: Prepare, sql: string, prefix: string, time: number, room: number): Row[] {
  const start = prefix + randomStart();
  const rows = prepare(sql).all(start, prefix + END, time, room) as Row[];
  const left = room - rows.filter(({ due }) => due !== null).length;
  return left > 0 ? rows.concat(prepare(sql).all(prefix, start, time, left) as Row[]) : rows;
}

function due(prepare: Prepare, name: string, until: number, limit: number): Alarm[] {
  const heads = walk(prepare, WALK_HEADS, prefixOfName(name), until, limit);
  return earliestOf(heads.concat(prepare(DUE_TIMERS).all(name, until, limit) as Row[]), limit);
}

function readPage(prepare: Prepare, receiver: EntityKey, now: number): InboxPage {
  const prefix = prefixOfReceiver(receiver);
  const walked = walk(prepare, WALK_MESSAGES, prefix, now, PAGE_MESSAGES);
  const timers = prepare(READY_TIMERS).all(prefix, now) as Row[];
  const [nextTimer] = prepare(NEXT_TIMER).all(prefix, now) as Row[];
  const times = [nextTimer?.due, ...walked.map(({ later }) => later)];
  const next = Math.min(...times.map((time) => Number(time ?? Infinity)));
  const ready = timers.concat(walked.filter(({ seq }) => seq !== null));
  return inboxPageOf(receiver, ready, next < Infinity ? next : null);
}
