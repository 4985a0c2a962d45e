/*
 * The log, functions and triggers that `postgresChanges` installs, as SQL.
 *
 * A statement's trigger adds one row to the log for each scope that the statement has touched. A row
 * names the relation that was written, which may be a partition, and the column that its scope is from.
 * So one function serves every table with that column, and programs that declare a table differently
 * can share the log.
 *
 * The triggers run inside the user's transactions, and must leave no mark on them. They call neither
 * `nextval`, which would change `lastval()`, nor `random`, which would disturb `setseed`.
 */
import { createHash } from 'node:crypto';
import { quoteName } from '../database/postgres-pool.js';
import { KEPT_ROWS, type DeclaredTable } from './log.js';

export const DEFAULT_SCHEMA = 'actorwire';

/** A statement that touches more scopes than this is logged as a change of the whole table. */
const MAX_SCOPES = 1000;
/** On average, the log is pruned once for this many rows. A prime is fair to a coarse clock. */
const PRUNE_EVERY = 509;
const PRUNE_BATCH = 2048;
/** A serializable writer cannot count the log. It prunes only while the statistics show this many rows. */
const SERIALIZABLE_KEPT_ROWS = 5 * KEPT_ROWS;

const TRANSITIONS = {
  INSERT: 'REFERENCING NEW TABLE AS new_rows',
  UPDATE: 'REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows',
  DELETE: 'REFERENCING OLD TABLE AS old_rows',
  TRUNCATE: '',
};

export const TRIGGERS_PER_RELATION = Object.keys(TRANSITIONS).length;

/** The names of the installed objects, as they stand in SQL. */
export interface Objects {
  /** Not quoted. */
  readonly schema: string;
  readonly log: string;
  /** One row, with the highest transaction id of which a row has been pruned. */
  readonly horizon: string;
  /** A sequence that holds the id of the last transaction that pruned, whether it committed or not. */
  readonly pruner: string;
  readonly prune: string;
}

export function objectsIn(schema: string): Objects {
  const prefix = `${quoteName(schema)}.actorwire_changes`;
  return {
    schema,
    log: prefix,
    horizon: `${prefix}_horizon`,
    pruner: `${prefix}_pruner`,
    prune: `${prefix}_prune`,
  };
}

/** Text as a constant that a person can read, whatever `standard_conforming_strings` is. */
export function literal(text: string): string {
  const quoted = `'${text.replaceAll("'", "''")}'`;
  return text.includes('\\') ? `E${quoted.replaceAll('\\', '\\\\')}` : quoted;
}

/** A body between dollar quotes, with a tag that no name in it contains. */
function dollarQuoted(tag: string, body: string): string {
  while (body.includes(`$${tag}`)) tag += '_';
  return `$${tag}$\n${body}\n$${tag}$`;
}

/** The name of the function that logs by one column, with which its triggers' names begin too. */
export function loggerName({ schema }: Objects, scope: string | undefined): string {
  const hash = createHash('sha256').update(JSON.stringify([schema, scope ?? '']));
  return `actorwire_changes_by_${hash.digest('hex').slice(0, 12)}`;
}

/** An expression for a declared table, or NULL. A dot ends a schema's name, if there is such a table. */
export function relationOf({ name }: DeclaredTable): string {
  const find = (...parts: string[]): string =>
    `to_regclass(${literal(parts.map(quoteName).join('.'))})`;
  const [, schema, table] = /^([^.]+)\.(.+)$/s.exec(name) ?? [];
  return schema && table ? `coalesce(${find(schema, table)}, ${find(name)})` : find(name);
}

/**
 * A query for each `member` through which the rows of `relation` can be written. A statement fires only
 * the triggers of the table that it names, so these are the table, its partitions and its parents.
 */
export function familyOf(relation: string): string {
  return `WITH RECURSIVE
      below(member) AS (SELECT ${relation}::oid
        UNION SELECT inhrelid FROM pg_inherits, below WHERE inhparent = member),
      family(member) AS (SELECT member FROM below
        UNION SELECT inhparent FROM pg_inherits, family WHERE inhrelid = member)
    SELECT member FROM family`;
}

/**
 * Pruning must never block or fail the write that it is part of.
 *
 * One transaction prunes at a time, and only if its snapshot sees the end of the last one that did. So
 * it meets no locked row, and none that was deleted behind its snapshot. A serializable transaction
 * must also read nothing near the rows that others are adding, or Postgres would see a conflict. So it
 * reads only the oldest rows, and deletes each at once, which gives up its predicate lock on that row.
 */
function pruneFunction({ log, horizon, pruner, prune }: Objects): string {
  const body = `DECLARE
  me xid8 := pg_current_xact_id();
  last_pruner xid8;
  pruned xid8;
  kept xid8 := pg_snapshot_xmin(pg_current_snapshot());
  deleted integer := 0;
  actorwire_oldest CURSOR FOR
    SELECT ctid, xid FROM ${log} WHERE xid >= pruned AND xid < kept ORDER BY xid;
BEGIN
  IF current_setting('transaction_isolation') <> 'serializable' THEN
    SELECT least(xid, kept) INTO kept FROM ${log} ORDER BY xid DESC OFFSET ${KEPT_ROWS} LIMIT 1;
    IF NOT FOUND THEN RETURN; END IF;
  ELSIF pg_stat_get_live_tuples(${literal(log)}::regclass) < ${SERIALIZABLE_KEPT_ROWS} THEN
    RETURN;
  END IF;
  IF NOT pg_try_advisory_xact_lock(hashtext(${literal(prune)})) THEN RETURN; END IF;
  last_pruner := pg_sequence_last_value(${literal(pruner)})::text;
  IF last_pruner <> me AND NOT pg_visible_in_snapshot(last_pruner, pg_current_snapshot()) THEN
    BEGIN
      PERFORM pg_xact_status(last_pruner);
      RETURN;
    EXCEPTION WHEN invalid_parameter_value THEN
      -- The id lies in the future, so the log was restored from a dump of another server.
      DELETE FROM ${log} WHERE xid >= pg_snapshot_xmax(pg_current_snapshot()) AND xid <> me;
      UPDATE ${horizon} SET xid = '0';
    END;
  END IF;
  PERFORM setval(${literal(pruner)}, me::text::bigint);
  SELECT coalesce(max(xid::text), '0') INTO pruned FROM ${horizon};
  FOR entry IN actorwire_oldest LOOP
    DELETE FROM ${log} WHERE ctid = entry.ctid;
    pruned := entry.xid;
    deleted := deleted + 1;
    EXIT WHEN deleted = ${PRUNE_BATCH};
  END LOOP;
  IF deleted = 0 THEN RETURN; END IF;
  UPDATE ${horizon} SET xid = pruned;
  IF NOT FOUND THEN INSERT INTO ${horizon} VALUES (pruned); END IF;
END`;
  return `CREATE OR REPLACE FUNCTION ${prune}() RETURNS void LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off
AS ${dollarQuoted('prune', body)};
REVOKE ALL ON FUNCTION ${prune}() FROM PUBLIC;`;
}

/** It runs with its owner's rights, so that a writer needs none on the log. */
function loggerFunction(objects: Objects, scope: string | undefined): string {
  const name = `${quoteName(objects.schema)}.${loggerName(objects, scope)}`;
  const column = quoteName(scope ?? '');
  const insert = `INSERT INTO ${objects.log} SELECT pg_current_xact_id(), TG_RELID, ${literal(scope ?? '')},`;
  // JSON spells a date in one way, whatever the writer's settings.
  const scopesIn = (rows: string): string =>
    `SELECT coalesce(to_jsonb(${column}), '""') #>> '{}' FROM ${rows}`;
  // A migration that renames or drops the column must not fail the application's writes. The name then
  // finds the column of `absent`, whose value becomes NULL, and so stands for the whole table.
  const logRows = (...tables: [string, ...string[]]): string =>
    scope === undefined
      ? `${insert} NULL FROM ${tables[0]} LIMIT 1;`
      : `${insert} touched.scope
    FROM (SELECT 'null'::jsonb AS ${column}) absent, LATERAL (
      ${tables.map(scopesIn).join('\n      UNION ALL ')}
    ) touched(scope) GROUP BY touched.scope LIMIT ${MAX_SCOPES + 1};`;
  const body = `#variable_conflict use_column
DECLARE
  added integer;
BEGIN
  IF TG_OP = 'INSERT' THEN
    ${logRows('new_rows')}
  ELSIF TG_OP = 'UPDATE' THEN
    ${logRows('old_rows', 'new_rows')}
  ELSIF TG_OP = 'DELETE' THEN
    ${logRows('old_rows')}
  ELSE
    ${insert} NULL;
  END IF;
  GET DIAGNOSTICS added = ROW_COUNT;
  IF added > ${MAX_SCOPES} THEN
    ${insert} NULL;
  END IF;
  IF date_part('microseconds', clock_timestamp())::integer % ${PRUNE_EVERY} < added THEN
    PERFORM ${objects.prune}();
  END IF;
  RETURN NULL;
END`;
  return `CREATE OR REPLACE FUNCTION ${name}() RETURNS trigger LANGUAGE plpgsql
SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off
AS ${dollarQuoted('log', body)};
REVOKE ALL ON FUNCTION ${name}() FROM PUBLIC;`;
}

/** Locks only the relations that lack a trigger. ALWAYS covers a writer with `session_replication_role`. */
function triggersOn(objects: Objects, table: DeclaredTable): string {
  const logger = loggerName(objects, table.scope);
  const events = Object.entries(TRANSITIONS).map(([event, rows]) => `('${event}', '${rows}')`);
  return `declared := ${relationOf(table)};
IF declared IS NULL THEN
  RAISE 'The table % does not exist.', ${literal(table.name)} USING ERRCODE = 'undefined_table';
END IF;
FOR missing IN
  SELECT member::regclass AS relation, event, transitions, name, tgname IS NULL AS is_absent
  FROM (${familyOf('declared')}) family
  CROSS JOIN (VALUES
    ${events.join(',\n    ')}) events(event, transitions)
  CROSS JOIN concat('${logger}_', lower(event)) AS name
  LEFT JOIN pg_trigger ON tgrelid = member AND tgname = name
  WHERE tgenabled IS DISTINCT FROM 'A'
LOOP
  IF missing.is_absent THEN
    EXECUTE format('CREATE TRIGGER %I AFTER %s ON %s %s EXECUTE FUNCTION %I.${logger}()',
      missing.name, missing.event, missing.relation, missing.transitions, ${literal(objects.schema)});
  END IF;
  EXECUTE format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', missing.relation, missing.name);
END LOOP;`;
}

/** Keeps nodes that start together from creating the same object twice. */
const TAKE_TURNS = "PERFORM pg_advisory_xact_lock(hashtext('actorwire_changes'));";

/** One statement, so that it is atomic in any migration tool. */
export function installSql(objects: Objects, tables: readonly DeclaredTable[]): string {
  const { schema, log, horizon, pruner } = objects;
  const lacks = (name: string): string => `NOT EXISTS (SELECT FROM pg_class, pg_namespace n
  WHERE n.oid = relnamespace AND nspname = ${literal(schema)} AND relname = '${name}')`;
  const scopes = new Set(tables.map(({ scope }) => scope));
  // Postgres changes a published table only if the table says how a subscriber finds the row.
  const body = `DECLARE
  declared regclass;
  missing record;
BEGIN
${TAKE_TURNS}
IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = ${literal(schema)}) THEN
  CREATE SCHEMA ${quoteName(schema)};
END IF;
IF ${lacks('actorwire_changes')} THEN
  CREATE TABLE ${log} (
    xid xid8 NOT NULL, relation oid NOT NULL, scope_column text NOT NULL, scope text);
  CREATE INDEX actorwire_changes_xid ON ${log} (xid);
  ALTER TABLE ${log} REPLICA IDENTITY FULL;
END IF;
IF ${lacks('actorwire_changes_horizon')} THEN
  CREATE TABLE ${horizon} (xid xid8 NOT NULL);
  ALTER TABLE ${horizon} REPLICA IDENTITY FULL;
END IF;
IF ${lacks('actorwire_changes_pruner')} THEN
  CREATE SEQUENCE ${pruner};
END IF;

${pruneFunction(objects)}

${[...scopes].map((scope) => loggerFunction(objects, scope)).join('\n\n')}

${tables.map((table) => triggersOn(objects, table)).join('\n\n')}
END`;
  return `DO ${dollarQuoted('install', body)};\n`;
}

/** A function takes its triggers with it. The default schema goes too, unless it holds something else. */
export function uninstallSql({ schema, log, horizon, pruner }: Objects): string {
  const dropSchema = `BEGIN
  DROP SCHEMA IF EXISTS ${DEFAULT_SCHEMA};
EXCEPTION WHEN dependent_objects_still_exist THEN
END;`;
  const body = `DECLARE
  installed regprocedure;
BEGIN
${TAKE_TURNS}
FOR installed IN SELECT p.oid FROM pg_proc p, pg_namespace n
  WHERE n.oid = pronamespace AND nspname = ${literal(schema)}
    AND proname ~ '^actorwire_changes_(prune|by_[0-9a-f]+)$'
LOOP
  EXECUTE format('DROP FUNCTION %s CASCADE', installed);
END LOOP;
DROP TABLE IF EXISTS ${log}, ${horizon};
DROP SEQUENCE IF EXISTS ${pruner};
${schema === DEFAULT_SCHEMA ? dropSchema : ''}
END`;
  return `DO ${dollarQuoted('uninstall', body)}`;
}
