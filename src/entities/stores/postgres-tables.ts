/* The two tables of `postgresStore`: what they are called, and how they are created. */
import { reasonOf } from '../../core/text.js';
import {
  quoteName,
  textLiteral,
  type PostgresSession,
  type Row,
} from '../../database/postgres-pool.js';

/** The names of the tables, as they stand in SQL. */
export interface Tables {
  readonly schema: string | undefined;
  readonly entities: string;
  readonly once: string;
}

export function tablesIn(schema: string | undefined): Tables {
  const prefix = schema === undefined ? '' : `${quoteName(schema)}.`;
  return { schema, entities: `${prefix}actorwire_entities`, once: `${prefix}actorwire_once` };
}

// Postgres deletes from a published table only if the table says how a subscriber finds the row.
const identifyRecords = ({ once }: Tables): string => `ALTER TABLE ${once} REPLICA IDENTITY FULL`;

// An index entry holds at most 2.7 kB, and an id may be longer. So `key` is a hash of name and id.
const definitionOf = ({ entities, once }: Tables): string => `
  CREATE TABLE IF NOT EXISTS ${entities} (
    key text COLLATE "C" PRIMARY KEY, name text NOT NULL, id text NOT NULL,
    version text NOT NULL, data text NOT NULL, alarm bigint, expires_at bigint);
  CREATE INDEX IF NOT EXISTS actorwire_entities_alarm
    ON ${entities} (alarm) WHERE alarm IS NOT NULL;
  CREATE INDEX IF NOT EXISTS actorwire_entities_expiry
    ON ${entities} (expires_at) WHERE expires_at IS NOT NULL;
  CREATE TABLE IF NOT EXISTS ${once} (
    key text COLLATE "C" NOT NULL, data text NOT NULL, expires_at bigint NOT NULL);
  CREATE INDEX IF NOT EXISTS actorwire_once_entity ON ${once} (key);
  CREATE INDEX IF NOT EXISTS actorwire_once_expiry ON ${once} (expires_at)`;

/** Creates only what is missing, so that a role that may use the tables need not be allowed more. */
export async function createTables(session: PostgresSession, tables: Tables): Promise<void> {
  const { schema, once } = tables;
  const findExisting = `
    SELECT 'tables' AS existing FROM pg_class WHERE oid = to_regclass(${textLiteral(once)})
    UNION ALL SELECT 'schema' FROM pg_namespace WHERE nspname = ${textLiteral(schema ?? '')}`;
  const has = (rows: Row[], part: string): boolean => rows.some((row) => row.existing === part);
  if (has(await session.run(findExisting), 'tables')) return;

  // The advisory lock keeps nodes that start together from creating the same table twice.
  const lock = "SELECT pg_advisory_xact_lock(hashtext('actorwire_entities'))";
  const found = await session.begin(`${lock}; ${findExisting}`);
  if (schema !== undefined && !has(found, 'schema')) {
    await session.query(`CREATE SCHEMA ${quoteName(schema)}`);
  }
  if (!has(found, 'tables')) {
    await session.query(`${definitionOf(tables)}; ${identifyRecords(tables)}`);
  }
  // Whether the tables were made or not, no write of an entity is in doubt.
  await session.query('COMMIT');
}

/** Lets once-records be deleted from a published table that was created without a replica identity. */
export async function addReplicaIdentity(session: PostgresSession, tables: Tables): Promise<void> {
  const statement = identifyRecords(tables);
  try {
    // Every load and save queues behind this statement while it waits for its lock.
    await session.run(`SET LOCAL lock_timeout = 500; ${statement}`);
  } catch (cause) {
    const problem = `Expired once-records cannot be deleted, since their table is published`;
    const remedy = `Its owner must run: ${statement}. The store's own try failed`;
    throw new Error(`${problem}. ${remedy}: ${reasonOf(cause)}`, { cause });
  }
}
