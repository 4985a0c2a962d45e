/*
 * The log and triggers that `sqliteChanges` installs, as SQL.
 *
 * SQLite has triggers only for rows, and one writer at a time. So the log is numbered in the order of
 * commits, and a new row replaces the older one of its scope. The newest row always stays, and so a
 * number is never used twice.
 */
import { createHash } from 'node:crypto';
import { quote } from '../core/text.js';
import type { Prepare } from '../database/sqlite-database.js';
import { KEPT_ROWS, type DeclaredTable } from './log.js';

/** One thing in `sqlite_master`, with the very text that SQLite keeps for it. */
export interface SqliteObject {
  readonly type: 'TABLE' | 'INDEX' | 'TRIGGER';
  readonly name: string;
  readonly sql: string;
}

/** What a declared table needs. */
export interface TablePlan {
  /** Why it cannot have its triggers. */
  readonly obstacle: string | undefined;
  readonly triggers: readonly SqliteObject[];
  /** The triggers for the rows that REPLACE deletes. They depend on the table's unique indexes. */
  readonly replaceTriggers: readonly SqliteObject[];
}

interface KeyColumn {
  /** `null` stands for an expression. */
  readonly name: string | null;
  readonly coll: string;
}

const PRUNE_EVERY = 256;

const quoteName = (name: string): string => `"${name.replaceAll('"', '""')}"`;
const isSameName = (a: string | null, b: string): boolean => a?.toLowerCase() === b.toLowerCase();

function object(type: SqliteObject['type'], name: string, definition: string): SqliteObject {
  return { type, name, sql: `CREATE ${type} ${name} ${definition}` };
}

// The log has no unique index, since the user's OR IGNORE or OR FAIL would apply to it too.
export const LOG_OBJECTS: readonly SqliteObject[] = [
  object(
    'TABLE',
    'actorwire_changes',
    '(id INTEGER PRIMARY KEY, source TEXT NOT NULL, scope TEXT)',
  ),
  object('INDEX', 'actorwire_changes_scope', 'ON actorwire_changes (source, scope)'),
  object(
    'TRIGGER',
    'actorwire_changes_replace',
    `AFTER INSERT ON actorwire_changes BEGIN
  DELETE FROM actorwire_changes WHERE source = new.source AND scope IS new.scope AND id < new.id;
END`,
  ),
  object(
    'TRIGGER',
    'actorwire_changes_prune',
    `AFTER INSERT ON actorwire_changes WHEN new.id % ${PRUNE_EVERY} = 0 BEGIN
  DELETE FROM actorwire_changes
  WHERE id < (SELECT id FROM actorwire_changes ORDER BY id DESC LIMIT 1 OFFSET ${KEPT_ROWS});
END`,
  ),
];

/** How the log names a table together with its scope, so that programs may declare it differently. */
export function sourceOf({ name, scope }: DeclaredTable): string {
  const hash = createHash('sha256').update(JSON.stringify([name, scope ?? '']));
  return hash.digest('hex').slice(0, 12);
}

export function planFor(prepare: Prepare, table: DeclaredTable): TablePlan {
  const { scope } = table;
  const source = sourceOf(table);
  const name = quoteName(table.name);
  const trigger = (suffix: string, event: string, statements: string[]): SqliteObject =>
    object(
      'TRIGGER',
      `actorwire_changes_${source}_${suffix}`,
      `${event} ON ${name} BEGIN\n${statements.map((text) => `  ${text};\n`).join('')}END`,
    );
  const insert = `INSERT INTO actorwire_changes (source, scope) SELECT '${source}',`;
  const logAll = `${insert} NULL`;
  const log = (row: string): string => {
    if (scope === undefined) return logAll;
    const value = `${row}.${quoteName(scope)}`;
    return `${insert} CASE typeof(${value}) WHEN 'blob' THEN hex(${value}) ELSE coalesce(${value}, '') END`;
  };
  const logMoved = (column: string): string =>
    `${log('old')} WHERE old.${column} IS NOT new.${column}`;
  const triggers = [
    trigger('insert', 'AFTER INSERT', [log('new')]),
    trigger('update', 'AFTER UPDATE', [log('new'), ...(scope ? [logMoved(quoteName(scope))] : [])]),
    trigger('delete', 'AFTER DELETE', [log('old')]),
  ];
  const obstacle = obstacleOf(prepare, table);
  if (obstacle || scope === undefined) return { obstacle, triggers, replaceTriggers: [] };

  // REPLACE fires no trigger for the rows that it deletes, so their scopes are looked up beforehand.
  const logClashes = (key: KeyColumn[] | undefined): string => {
    const matches = key?.map(({ name: column, coll }) => {
      const quoted = quoteName(column ?? '');
      return `clash.${quoted} = new.${quoted} COLLATE ${quoteName(coll)}`;
    });
    return matches
      ? `${log('clash')} FROM ${name} AS clash WHERE ${matches.join(' AND ')}`
      : logAll;
  };
  const lookups = [...new Set(keysAcrossScopes(prepare, table.name, scope).map(logClashes))];
  const replaceTriggers = ['INSERT', 'UPDATE'].map((event) =>
    trigger(`${event.toLowerCase()}_or_replace`, `BEFORE ${event}`, lookups),
  );
  return { obstacle, triggers, replaceTriggers: lookups.length > 0 ? replaceTriggers : [] };
}

function obstacleOf(prepare: Prepare, { name, scope }: DeclaredTable): string | undefined {
  const table = quote(name);
  const [found] = prepare(`SELECT rootpage FROM sqlite_master
    WHERE type IN ('table', 'view') AND name = ? COLLATE NOCASE`).all(name) as {
    rootpage: unknown;
  }[];
  if (!found)
    return `The table ${table} does not exist. Create it, and then call changes.install().`;
  if (!Number(found.rootpage)) {
    return `${table} is a view or a virtual table. Declare the tables that it reads.`;
  }
  if (scope === undefined) return undefined;
  const columns = prepare('SELECT name FROM pragma_table_xinfo(?)').all(name) as { name: string }[];
  if (columns.some((column) => isSameName(column.name, scope))) return undefined;
  return `The table ${table} has no column ${quote(scope)} to be its scope.`;
}

/**
 * The unique keys on which rows of two scopes can clash. A key is `undefined` if its index cannot be
 * searched by columns alone, as when it is partial or on an expression.
 */
function keysAcrossScopes(
  prepare: Prepare,
  table: string,
  scope: string,
): (KeyColumn[] | undefined)[] {
  const indexes = prepare(
    'SELECT name, origin, partial FROM pragma_index_list(?) WHERE "unique" ORDER BY name',
  ).all(table) as { name: string; origin: string; partial: unknown }[];
  const keys = indexes.map(({ name, partial }) => ({
    isPartial: !!Number(partial),
    columns: prepare('SELECT name, coll FROM pragma_index_xinfo(?) WHERE key').all(
      name,
    ) as KeyColumn[],
  }));
  // An INTEGER PRIMARY KEY is the rowid, and has no index.
  if (!indexes.some(({ origin }) => origin === 'pk')) {
    const findRowid = "SELECT name, 'BINARY' AS coll FROM pragma_table_info(?) WHERE pk";
    const columns = prepare(findRowid).all(table) as KeyColumn[];
    if (columns.length > 0) keys.push({ isPartial: false, columns });
  }
  return keys
    .filter(({ columns }) => !columns.some(({ name }) => isSameName(name, scope)))
    .map(({ isPartial, columns }) =>
      isPartial || columns.some(({ name }) => name === null) ? undefined : columns,
    );
}
