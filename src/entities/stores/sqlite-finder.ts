/* The indexes of `sqliteStore`: one row for each entity in each index. */
import type { Prepare } from '../../database/sqlite-database.js';
import {
  NOTHING_TO_REVIEW,
  type EntityFinder,
  type Found,
  type Reindexed,
  type ReviewedPage,
  type Selection,
} from './finder.js';
import { foundOf, type Part } from './sql-rows.js';
import type { SqliteTables } from './sqlite-tables.js';
import { hasState, MAX_LOAD_SIZE, type EntityWrite } from './store.js';

const ALL = 'actorwire_entities e WHERE e.name = ? AND e.expires_at IS NULL';
// CROSS JOIN keeps the planner from starting with the entities.
const WITH_TERM = `actorwire_index i CROSS JOIN actorwire_entities e ON e.name = i.name AND e.id = i.id
  WHERE i.term = ? AND e.expires_at IS NULL`;
const COUNT_WITH_TERM = 'SELECT count(*) AS count FROM actorwire_index WHERE term = ?';
const REVIEW = `SELECT id, expires_at IS NULL AND ? > (
    SELECT count(*) FROM actorwire_index i WHERE i.name = e.name AND i.id = e.id
      AND i.version = e.version AND instr(?, i.index_key)) AS is_stale
  FROM actorwire_entities e WHERE name = ? AND id >= ? ORDER BY id LIMIT ?`;
// The last page has no end, and every text comes before a blob.
const ORPHANS = `SELECT DISTINCT id FROM actorwire_index i
  WHERE name = ? AND id >= ? AND id < coalesce(?, x'00') AND NOT EXISTS (
    SELECT 1 FROM actorwire_entities e WHERE e.name = i.name AND e.id = i.id AND e.expires_at IS NULL)
  LIMIT ?`;
const SELECT_VERSION =
  'SELECT version FROM actorwire_entities WHERE name = ? AND id = ? AND expires_at IS NULL';
const DELETE_ENTRIES = 'DELETE FROM actorwire_index WHERE name = ? AND id = ?';
const DELETE_EARLIER = `${DELETE_ENTRIES} AND schema_version < ?`;
const SAVE_ENTRY = `INSERT INTO actorwire_index (name, id, index_key, schema_version, version, term)
  VALUES (?, ?, ?, ?, ?, nullif(?, '')) ON CONFLICT (name, id, index_key)
  DO UPDATE SET version = excluded.version, term = excluded.term`;

export function sqliteFinder(tables: SqliteTables): EntityFinder {
  const partsFor = ({ term }: Selection): Part[] => (term === undefined ? [] : ['index']);
  return {
    find: (selection, after, limit) =>
      tables.run('read', partsFor(selection), (prepare) => find(prepare, selection, after, limit)),
    count: (selection) =>
      tables.run('read', partsFor(selection), (prepare) => {
        const { name, term } = selection;
        const sql = term === undefined ? `SELECT count(*) AS count FROM ${ALL}` : COUNT_WITH_TERM;
        const [row] = prepare(sql).all(term ?? name) as { count: number | bigint }[];
        return Number(row?.count ?? 0);
      }),
    async review(name, indexes, cursor = '', size) {
      if (indexes.length === 0) return NOTHING_TO_REVIEW;
      const { orphans, ...page } = await tables.run('read', ['index'], (prepare) =>
        review(prepare, name, indexes, cursor, size),
      );
      if (orphans.length === 0) return page;
      await tables.run('write', ['index'], (prepare) => {
        for (const id of orphans)
          if (versionOf(prepare, name, id) === undefined) prepare(DELETE_ENTRIES).run(name, id);
      });
      return { ...page, next: orphans.length < size ? page.next : cursor };
    },
    reindex: (name, entities) =>
      tables.run('write', ['index'], (prepare) => {
        for (const entity of entities)
          if (versionOf(prepare, name, entity.id) === entity.version) save(prepare, name, entity);
      }),
  };
}

/** Keeps the entries in step with a write that has been made. */
export function writeEntries(prepare: Prepare, { name, id, entity, entries }: EntityWrite): void {
  if (!entries) return;
  if (!hasState(entity)) return void prepare(DELETE_ENTRIES).run(name, id);
  if (entries.schemaVersion > 0) prepare(DELETE_EARLIER).run(name, id, entries.schemaVersion);
  save(prepare, name, { id, version: entity.version, entries });
}

function save(prepare: Prepare, name: string, { id, version, entries }: Reindexed): void {
  for (const [index, term] of Object.entries(entries.terms))
    prepare(SAVE_ENTRY).run(name, id, index, entries.schemaVersion, version, term);
}

function versionOf(prepare: Prepare, name: string, id: string): string | undefined {
  return (prepare(SELECT_VERSION).all(name, id) as { version: string }[])[0]?.version;
}

function find(
  prepare: Prepare,
  { name, term }: Selection,
  after: string | undefined,
  limit: number,
): Found[] {
  const [source, id] = term === undefined ? [ALL, 'e.id'] : [WITH_TERM, 'i.id'];
  const page = `SELECT e.rowid AS row, ${id} AS id, length(CAST(e.data AS BLOB)) AS size FROM ${source}
    AND ${id} ${after === undefined ? '>=' : '>'} ? ORDER BY ${id} LIMIT ?`;
  const sql = `SELECT taken.id, data FROM (
      SELECT row, id, sum(size) OVER (ORDER BY id) - size AS earlier FROM (${page})
    ) AS taken CROSS JOIN actorwire_entities e ON e.rowid = taken.row
    WHERE earlier < ${MAX_LOAD_SIZE} ORDER BY taken.id`;
  return prepare(sql)
    .all(term ?? name, after ?? '', limit)
    .map(foundOf);
}

/** The cursor is the first id of its page. Orphans are entries whose entity was deleted without them. */
function review(
  prepare: Prepare,
  name: string,
  indexes: readonly string[],
  cursor: string,
  size: number,
): ReviewedPage & { orphans: string[] } {
  type Row = { id: string; is_stale: number | bigint };
  const rows = prepare(REVIEW).all(indexes.length, indexes.join(), name, cursor, size + 1) as Row[];
  const next = rows.splice(size)[0]?.id;
  const orphans = prepare(ORPHANS).all(name, cursor, next ?? null, size) as { id: string }[];
  return {
    ids: rows.filter((row) => Number(row.is_stale) === 1).map(({ id }) => id),
    hasMended: orphans.length > 0,
    next,
    orphans: orphans.map(({ id }) => id),
  };
}
