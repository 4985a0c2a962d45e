/* The messages and timers of `postgresStore`. `sql-messages.ts` says how they are ordered and read. */
import { textLiteral, type PostgresSession } from '../../database/postgres-pool.js';
import {
  PAGE_MESSAGES,
  PAGE_SIZE,
  type FailedAttempt,
  type InboxPage,
  type MessageChanges,
  type MessageStore,
} from './message-store.js';
import {
  IN_INDEX_ORDER,
  inAnyEncoding,
  integer,
  NAME_OF_LANE,
  RECEIVER_OF_LANE,
  type Encoding,
  type PostgresTables,
} from './postgres-tables.js';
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
} from './sql-messages.js';
import type { Row } from './sql-rows.js';
import { MAX_LOAD_SIZE, type EntityKey } from './store.js';

// The table is often empty when it is analyzed, and the planner would then read all of it at each step.
const BY_INDEX = `${IN_INDEX_ORDER} SET LOCAL enable_seqscan = off;`;
const LAST_SEQ = 2n ** 63n - 1n;
const PREFIX_DIGITS = NAME_DIGITS + RECEIVER_DIGITS;

/** Lanes and their prefixes are in hex, so they need no quoting. */
export function postgresMessages(tables: PostgresTables): MessageStore {
  const { messages } = tables;
  /** Only a write that adds a message creates the table. Until then, `work` is skipped and finds no rows. */
  const run = (work: (session: PostgresSession) => Promise<Row[]>): Promise<Row[]> =>
    tables.run([], async (session) => {
      tables.canReadMessages ||= (await session.run(tables.findMessages)).length > 0;
      return tables.canReadMessages ? work(session) : [];
    });
  const read = (sql: string): Promise<Row[]> => run((session) => session.run(BY_INDEX + sql));
  const unpark =
    (change: string) =>
    async (name: string, messageId: string): Promise<string | undefined> => {
      const [row] = await run(async (session) => {
        const rows = await inAnyEncoding(session, (encoding) =>
          session.begin(`${change} WHERE message_id = ${textLiteral(encoding.text(messageId))}
            AND ${NAME_OF_LANE} = '${prefixOfName(name)}' AND due IS NULL RETURNING id`),
        );
        await session.commit();
        return rows;
      });
      return row && idOf(row);
    };

  return {
    due: async (name, until, limit) =>
      earliestOf(await read(selectDue(messages, prefixOfName(name), until, limit)), limit),
    async pages(receivers, now) {
      const rows = await read(selectPages(messages, receivers, now));
      return rows.length > 0
        ? rows.map((row, n) => pageIn(row, receivers[n] as EntityKey))
        : receivers.map(() => ({ messages: [], next: undefined }));
    },
    async recordFailures(failures) {
      const rows = await run((session) =>
        inAnyEncoding(session, (encoding) => recordFailures(session, messages, failures, encoding)),
      );
      const recorded = new Set(rows.map(({ n }) => Number(n)));
      return failures.map((_, n) => recorded.has(n));
    },
    async parked(name, after, limit) {
      const rows = await run((session) =>
        inAnyEncoding(session, (encoding) =>
          session.run(`${BY_INDEX} SELECT id, ${MESSAGE_COLUMNS} FROM ${messages}
            WHERE due IS NULL AND ${NAME_OF_LANE} = '${prefixOfName(name)}'
              AND message_id > ${textLiteral(encoding.text(after))}
            ORDER BY message_id LIMIT ${integer(limit)}`),
        ),
      );
      return rows.map((row) => messageOf(row, { name, id: idOf(row) }));
    },
    async waiting(receiver, limit) {
      const prefix = prefixOfReceiver(receiver);
      const rows = await read(`
        (SELECT ${MESSAGE_COLUMNS} FROM ${messages}
          WHERE timer IS NULL AND lane > '${prefix}' AND lane < '${prefix}${END}' ORDER BY lane, seq)
        UNION ALL (SELECT ${MESSAGE_COLUMNS} FROM ${timersOf(messages, `'${prefix.slice(NAME_DIGITS)}'`)}
          ORDER BY due)
        LIMIT ${integer(limit)}`);
      return rows.map((row) => messageOf(row, receiver));
    },
    retry: unpark(`UPDATE ${messages} SET due = 0, attempts = 0, error = NULL`),
    discard: unpark(`DELETE FROM ${messages}`),
  };
}

/** @param hash - An expression that begins with the receiver's hash. */
export function timersOf(messages: string, hash: string): string {
  return `${messages} WHERE timer IS NOT NULL AND ${RECEIVER_OF_LANE} = left(${hash}, ${RECEIVER_DIGITS})`;
}

/**
 * One step of a walk over the lanes with a prefix: the next message after `walk.lane` and `walk.seq`.
 * After the last lane it wraps around, and then goes only as far as `start`.
 */
function nextMessage(messages: string, prefix: string, start: string): string {
  const select = (hasWrapped: string, condition: string): string => `(
    SELECT ctid AS place, lane, seq, id, due, octet_length(data) AS size, ${hasWrapped} AS has_wrapped
    FROM ${messages} WHERE timer IS NULL AND ${condition} ORDER BY lane, seq LIMIT 1)`;
  const end = `CASE WHEN walk.has_wrapped THEN ${start} ELSE ${prefix} || '${END}' END`;
  return `LATERAL (
    ${select('walk.has_wrapped', `(lane, seq) > (walk.lane, walk.seq) AND lane < ${end}`)}
    UNION ALL ${select('true', `NOT walk.has_wrapped AND lane > ${prefix} AND lane < ${start}`)}
    LIMIT 1) AS next`;
}

/** A receiver with a message that is due at once has nothing earlier, so the walk leaves its other lanes out. */
function selectDue(messages: string, prefix: string, until: number, limit: number): string {
  const start = `'${prefix}${randomStart()}'`;
  const isDue = `due <= ${integer(until)}`;
  return `
    WITH RECURSIVE walk(lane, seq, has_wrapped, count, id, due) AS (
      SELECT ${start} COLLATE "C", ${LAST_SEQ}, false, 0, NULL::text, NULL::bigint
      UNION ALL
      SELECT CASE next.due WHEN 0 THEN left(next.lane, ${PREFIX_DIGITS}) || '${END}' ELSE next.lane END,
        ${LAST_SEQ}, next.has_wrapped, count + (next.${isDue} IS TRUE)::int, next.id, next.due
      FROM walk, ${nextMessage(messages, `'${prefix}'`, start)} WHERE count < ${integer(limit)}
    )
    SELECT id, due FROM walk WHERE ${isDue}
    UNION ALL (SELECT id, due FROM ${messages}
      WHERE timer IS NOT NULL AND ${NAME_OF_LANE} = '${prefix}' AND ${isDue}
      ORDER BY due LIMIT ${integer(limit)})`;
}

/**
 * Gives a row for each receiver until they hold enough, with its ready messages as JSON. `octet_length`
 * does not fetch a long value, so only the messages of the page are read.
 */
function selectPages(messages: string, receivers: readonly EntityKey[], now: number): string {
  // Postgres finds a place in bytes at once, but must walk an array of texts from its start.
  const prefixes = `decode('${receivers.map(prefixOfReceiver).join('')}', 'hex')`;
  const bytes = PREFIX_DIGITS / 2;
  const start = `prefix || '${randomStart()}'`;
  const isReady = `due <= ${integer(now)}`;
  const timers = timersOf(messages, `substr(prefix, ${NAME_DIGITS + 1})`);
  const page = `
    WITH RECURSIVE walk(lane, seq, has_wrapped, count, size, place, due) AS (
      SELECT (${start}) COLLATE "C", ${LAST_SEQ}, false, 0, 0, NULL::tid, NULL::bigint
      UNION ALL
      SELECT next.lane, CASE WHEN next.${isReady} THEN next.seq ELSE ${LAST_SEQ} END, next.has_wrapped,
        count + (next.${isReady} IS TRUE)::int,
        walk.size + CASE WHEN next.${isReady} THEN next.size ELSE 0 END, next.place, next.due
      FROM walk, ${nextMessage(messages, 'prefix', start)}
      WHERE count < ${PAGE_MESSAGES} AND walk.size < ${PAGE_SIZE}
    ), ready AS (
      SELECT place FROM walk WHERE ${isReady}
      UNION ALL SELECT place FROM (
        SELECT place, sum(size) OVER (ROWS UNBOUNDED PRECEDING) - size AS earlier FROM (
          SELECT ctid AS place, octet_length(data) AS size FROM ${timers} AND ${isReady}
          ORDER BY due LIMIT ${PAGE_MESSAGES}) AS first
      ) AS sized WHERE earlier < ${PAGE_SIZE}
    )
    SELECT (
      SELECT json_agg(message)::text FROM ready, LATERAL (
        SELECT seq, ${MESSAGE_COLUMNS}, octet_length(data) AS size FROM ${messages}
        WHERE ctid = place OFFSET 0) AS message
    ) AS ready, least(
      (SELECT min(due) FROM walk WHERE NOT ${isReady}),
      (SELECT due FROM ${timers} AND due > ${integer(now)} ORDER BY due LIMIT 1)
    ) AS later OFFSET 0`;
  return `
    WITH RECURSIVE taken(n, total, ready, later) AS (
      SELECT 0, 0, NULL::text, NULL::bigint
      UNION ALL
      SELECT n + 1, total + coalesce(octet_length(page.ready), 0), page.ready, page.later
      FROM taken, encode(substr(${prefixes}, ${bytes} * n + 1, ${bytes}), 'hex') AS prefix,
        LATERAL (${page}) AS page
      WHERE n < ${receivers.length} AND total < ${MAX_LOAD_SIZE}
    )
    SELECT ready, later FROM taken WHERE n > 0`;
}

function pageIn({ ready, later }: Row, receiver: EntityKey): InboxPage {
  return inboxPageOf(receiver, ready === null ? [] : (JSON.parse(ready as string) as Row[]), later);
}

async function recordFailures(
  session: PostgresSession,
  messages: string,
  failures: readonly FailedAttempt[],
  encoding: Encoding,
): Promise<Row[]> {
  const ids = failures.map(({ messageId }) => messageId);
  await session.begin(lockMessages(messages, ids));
  const rows = await session.query(
    `UPDATE ${messages} m SET due = f.due, error = f.error, attempts = f.attempts
    FROM json_to_recordset($1) AS f(n int, "messageId" text, attempts int, due bigint, error text)
    WHERE m.message_id = f."messageId" AND m.message_id = ANY($2) AND m.attempts = f.attempts - 1
    RETURNING n`,
    [encoding.rows(failures.map((failure, n) => ({ ...failure, name: undefined, n }))), ids],
  );
  await session.commit();
  return rows;
}

/** A query that locks those of the messages that exist, in an order that every transaction keeps. */
export function lockMessages(messages: string, ids: readonly string[]): string {
  return `SELECT message_id FROM ${messages}
    WHERE message_id = ANY(string_to_array(${textLiteral(ids.join())}, ','))
    ORDER BY message_id FOR UPDATE`;
}

/** Makes the changes of the writes that the open transaction has made. Their `taken` are locked. */
export async function writeMessages(
  session: PostgresSession,
  { messages }: PostgresTables,
  changes: readonly MessageChanges[],
  encoding: Encoding,
): Promise<void> {
  if (changes.length === 0) return;
  const gone = changes.flatMap(({ taken, removed }) => [...taken, ...removed]);
  const added = changes.flatMap((each) => each.added).map((row) => ({ ...row, lane: laneOf(row) }));
  // The rows get their `seq` in the order of the array.
  const sql = `
    WITH deleted AS (DELETE FROM ${messages} WHERE message_id = ANY($1))
    INSERT INTO ${messages} (message_id, lane, name, id, sender, timer, time, due, data)
    SELECT "messageId", lane, name, id, sender, timer, time, time, data FROM json_to_recordset($2)
      AS m("messageId" text, lane text, name text, id text, sender text, timer text, time bigint, data text)`;
  await session.query(sql, [gone, encoding.rows(added)]);
}
