/*
 * The indexes of `postgresStore`: one row for each entity in each index. It changes only while the
 * entity's own row is locked, or has gone. Its `id` is in UTF-8, whatever the database's encoding.
 */
import { sqlStateOf, textLiteral, type PostgresSession } from '../../database/postgres-pool.js';
import {
  NOTHING_TO_REVIEW,
  type EntityFinder,
  type Found,
  type IndexEntries,
  type Reindexed,
  type ReviewedPage,
} from './finder.js';
import {
  IN_INDEX_ORDER,
  inAnyEncoding,
  integer,
  startOfBytes,
  startOfId,
  startOfName,
  type Encoding,
  type PostgresTables,
} from './postgres-tables.js';
import { foundOf, hashOf } from './sql-rows.js';
import { hasState, MAX_LOAD_SIZE, type EntityWrite } from './store.js';

/** No write is made while an index is built, so the store builds one only on a table of up to this size. */
const MAX_BYTES_TO_INDEX = 32 * 2 ** 20;

export function postgresFinder(tables: PostgresTables): EntityFinder {
  let ordering: Promise<unknown> | undefined;
  /** A try that Postgres has refused is not repeated, since each one holds up the writes. */
  const giveUp = (error: unknown): void => {
    if (sqlStateOf(error) === undefined) ordering = undefined;
  };
  const onAll = async <T>(work: (session: PostgresSession) => Promise<T>): Promise<T> => {
    // Without that index the answers are the same, so a failure is left to the work to find.
    await (ordering ??= tables.run([], (session) => orderIds(session, tables)).catch(giveUp));
    return tables.run([], work);
  };

  return {
    find: ({ name, term }, after, limit) =>
      term === undefined
        ? onAll((session) =>
            inAnyEncoding(session, (encoding) =>
              find(session, tables, pageOfAll(tables, name, after, encoding), limit),
            ),
          )
        : tables.run(['index'], (session) =>
            find(session, tables, pageOfTerm(tables, term, after), limit),
          ),
    async count({ name, term }) {
      const source =
        term === undefined
          ? allOf(tables, name)
          : `${tables.index} WHERE term = ${textLiteral(term)}`;
      const count = (session: PostgresSession): Promise<Record<string, unknown>[]> =>
        session.run(`SELECT count(*) FROM ${source}`);
      const [row] = await (term === undefined ? onAll(count) : tables.run(['index'], count));
      return Number(row?.count);
    },
    review: async (name, indexes, cursor = '', size) =>
      indexes.length === 0
        ? NOTHING_TO_REVIEW
        : tables.run(['index'], (session) => review(session, tables, name, indexes, cursor, size)),
    reindex: (name, entities) =>
      tables.run(['index'], (session) => reindex(session, tables, name, entities)),
  };
}

async function orderIds(session: PostgresSession, tables: PostgresTables): Promise<void> {
  const missing = await session.run(`SELECT FROM pg_class t
    WHERE oid = to_regclass(${textLiteral(tables.entities)}) AND pg_has_role(relowner, 'USAGE')
    AND pg_relation_size(oid) <= ${MAX_BYTES_TO_INDEX} AND NOT pg_is_in_recovery() AND NOT EXISTS (
      SELECT FROM pg_class WHERE relname = 'actorwire_entities_id' AND relnamespace = t.relnamespace)`);
  if (missing.length > 0) await session.run(`SET LOCAL lock_timeout = 500; ${tables.orderOfIds}`);
}

function allOf({ entities }: PostgresTables, name: string): string {
  const wanted = textLiteral(name);
  return `${entities} WHERE ${startOfName('name')} = ${startOfName(wanted)} AND name = ${wanted}
    AND expires_at IS NULL`;
}

function pageOfAll(
  tables: PostgresTables,
  name: string,
  after: string | undefined,
  encoding: Encoding,
): string {
  const id = after ?? '';
  // An id that shared a write with text that the database's encoding lacks is stored, and sorted, with escapes.
  const stored = `SELECT id FROM ${tables.entities} WHERE key = '${hashOf({ name, id })}'`;
  const last = `coalesce((${stored}), ${textLiteral(encoding.text(id))})`;
  const isLater = `${startOfId('id')} >= ${startOfId(last)} AND id COLLATE "C" > ${last}`;
  return `SELECT key, octet_length(data) AS size FROM ${allOf(tables, name)}
    AND ${after === undefined ? 'true' : isLater} ORDER BY ${startOfId('id')}, id COLLATE "C"`;
}

function pageOfTerm(tables: PostgresTables, term: string, after: string | undefined): string {
  const last = `decode('${hexOf(after ?? '')}', 'hex')`;
  const isLater = `${startOfBytes('i.id')} >= ${startOfBytes(last)} AND i.id > ${last}`;
  return `SELECT i.key, size FROM ${tables.index} i, LATERAL (SELECT octet_length(data) AS size
      FROM ${tables.entities} WHERE key = i.key AND expires_at IS NULL OFFSET 0) AS e
    WHERE term = ${textLiteral(term)} AND ${after === undefined ? 'true' : isLater}
    ORDER BY ${startOfBytes('i.id')}, i.id`;
}

/** `octet_length` does not fetch a long value, so only the states that are given are read. */
async function find(
  session: PostgresSession,
  { entities }: PostgresTables,
  page: string,
  limit: number,
): Promise<Found[]> {
  const rows = await session.run(`${IN_INDEX_ORDER}
    SELECT id, data FROM (
      SELECT key, row_number() OVER () AS n, sum(size) OVER (ROWS UNBOUNDED PRECEDING) - size AS earlier
      FROM (${page} LIMIT ${integer(limit)}) AS page
    ) AS taken, LATERAL (SELECT id, data FROM ${entities} WHERE key = taken.key OFFSET 0) AS e
    WHERE earlier < ${MAX_LOAD_SIZE} ORDER BY n`);
  return rows.map(foundOf);
}

/**
 * The cursor is the last key of the page before, which holds entities of every name. Orphans are
 * entries whose entity was deleted without them.
 */
async function review(
  session: PostgresSession,
  { entities, index }: PostgresTables,
  name: string,
  indexes: readonly string[],
  cursor: string,
  size: number,
): Promise<ReviewedPage> {
  // Keys are in hex, so they need no quoting, and all of them come before "g".
  const rows = await session.run(`${IN_INDEX_ORDER}
    WITH page AS (
      SELECT key, name, id, version, expires_at FROM ${entities}
      WHERE key > '${cursor}' ORDER BY key LIMIT ${integer(size)}
    ), last AS (
      SELECT CASE count(*) WHEN ${integer(size)} THEN max(key) END AS key FROM page
    )
    SELECT 'next' AS kind, key AS text, NULL AS version FROM last WHERE key IS NOT NULL
    UNION ALL SELECT 'stale', id, NULL FROM page
    WHERE name = ${textLiteral(name)} AND expires_at IS NULL AND ${indexes.length} > (
      SELECT count(*) FROM ${index} i WHERE i.key = page.key AND i.version = page.version
        AND strpos(${textLiteral(indexes.join())}, i.index_key) > 0)
    UNION ALL (SELECT 'orphan', key, version FROM ${index}
      WHERE key > '${cursor}' AND key <= (SELECT coalesce(key, 'g') FROM last)
        AND key NOT IN (SELECT key FROM page WHERE expires_at IS NULL)
      ORDER BY key LIMIT ${integer(size)})`);
  const textsOf = (kind: string): string[] =>
    rows.filter((row) => row.kind === kind).map(({ text }) => String(text));
  const orphans = rows.filter(({ kind }) => kind === 'orphan');
  if (orphans.length > 0) {
    // An entity that has been made anew since has entries of another version, and may be locking them.
    await session.begin('');
    await session.query(
      `DELETE FROM ${index} WHERE ctid = ANY(ARRAY(SELECT ctid FROM ${index}
        WHERE key = ANY($1) AND version = ANY($2) FOR UPDATE SKIP LOCKED))`,
      [textsOf('orphan'), orphans.map(({ version }) => version)],
    );
    await session.query('COMMIT');
  }
  const next = orphans.length < size ? textsOf('next')[0] : cursor;
  return { ids: textsOf('stale'), hasMended: orphans.length > 0, next };
}

async function reindex(
  session: PostgresSession,
  tables: PostgresTables,
  name: string,
  entities: readonly Reindexed[],
): Promise<void> {
  const byKey = new Map(entities.map((entity) => [hashOf({ name, id: entity.id }), entity]));
  const locked = await session.begin(`SELECT key, version FROM ${tables.entities}
    WHERE key = ANY('{${[...byKey.keys()].join()}}') ORDER BY key FOR UPDATE`);
  const changes = locked.flatMap(({ key, version }) => {
    const entity = byKey.get(String(key));
    return entity && entity.version === version ? changeOf(String(key), entity, 0) : [];
  });
  await saveChanges(session, tables, changes);
  await session.query('COMMIT');
}

/** Keeps the entries in step with the writes that the open transaction has made, by their keys. */
export async function writeEntries(
  session: PostgresSession,
  tables: PostgresTables,
  writes: readonly [key: string, write: EntityWrite][],
): Promise<void> {
  const changes = writes.flatMap(([key, { id, entity, entries }]) => {
    if (!entries) return [];
    const lowestKept = hasState(entity) ? entries.schemaVersion : undefined;
    return changeOf(key, { id, version: entity?.version ?? '', entries }, lowestKept);
  });
  await saveChanges(session, tables, changes);
}

interface Change extends IndexEntries {
  readonly key: string;
  readonly id: string;
  readonly version: string;
  /** The entries of lower schema versions are dropped, or all if there is no such number. */
  readonly lowestKept: number | undefined;
}

function changeOf(
  key: string,
  { id, version, entries }: Reindexed,
  lowestKept: number | undefined,
): Change {
  return { key, id: hexOf(id), version, ...entries, lowestKept };
}

async function saveChanges(
  session: PostgresSession,
  { index }: PostgresTables,
  changes: readonly Change[],
): Promise<void> {
  if (changes.length === 0) return;
  const sql = `
    WITH changes AS (
      SELECT * FROM json_to_recordset($1)
        AS c(key text, id text, version text, "schemaVersion" bigint, terms json, "lowestKept" bigint)
    ), dropped AS (
      DELETE FROM ${index} i USING changes c WHERE i.key = c.key AND i.key = ANY($2)
        AND (c."lowestKept" IS NULL OR i.schema_version < c."lowestKept")
    )
    INSERT INTO ${index} (key, index_key, schema_version, version, term, id)
    SELECT c.key, t.key, "schemaVersion", version, nullif(t.value, ''), decode(id, 'hex')
    FROM changes c, json_each_text(terms) t
    ON CONFLICT (key, index_key) DO UPDATE SET version = excluded.version, term = excluded.term`;
  const mayDrop = changes.filter(({ lowestKept }) => lowestKept !== 0).map(({ key }) => key);
  await session.query(sql, [JSON.stringify(changes), mayDrop]);
}

function hexOf(text: string): string {
  return Buffer.from(text).toString('hex');
}
