import { createBackoff } from '../core/backoff.js';
import { now } from '../core/env.js';
import { ActorwireError, failure } from '../core/errors.js';
import { Retrier } from '../core/retrier.js';
import { reasonOf } from '../core/text.js';
import {
  checkSchema,
  guardPool,
  sqlStateOf,
  withSession,
  type PostgresPool,
  type PostgresSession,
} from '../database/postgres-pool.js';
import { changesOf, declaredTables, type Changes, type TableOptions } from './changes.js';
import { inspect } from './postgres-catalog.js';
import { DEFAULT_SCHEMA, installSql, objectsIn, uninstallSql } from './postgres-objects.js';
import { PostgresReader } from './postgres-reader.js';

/** Options of {@link postgresChanges}. */
export interface PostgresChangesOptions {
  /**
   * The schema of the log and its functions, which is created if it is missing.
   * @default 'actorwire'
   */
  readonly schema?: string | undefined;
}

// Writers queue behind a statement that waits for a table's lock. So it gives way soon, and before
// Postgres would look for a deadlock and might cancel one of them.
const GIVE_WAY = 'SET LOCAL lock_timeout = 250';
const TRY_FOR = 30_000;
const LOCKED = ['55P03', '40P01'];
const NO_RIGHT = '42501';

/**
 * Follows the changes of tables in a Postgres database, for the `on` of queries. The pool stays yours:
 * end it after the server has closed.
 * @param tables - By name, which is case-sensitive and may be `'schema.table'`.
 */
export function postgresChanges<const Tables extends Readonly<Record<string, TableOptions>>>(
  pool: PostgresPool,
  tables: Tables,
  options: PostgresChangesOptions = {},
): Changes<Tables> {
  guardPool(pool);
  const declared = declaredTables(tables);
  const objects = objectsIn(checkSchema(options) ?? DEFAULT_SCHEMA);
  const sql = installSql(objects, declared);

  // With nothing missing it changes nothing, so a role that may only read the log can call it too.
  const install = async (session: PostgresSession): Promise<void> => {
    const { hasLog, tables: found } = await inspect(session, objects, declared);
    const obstacle = found.find((table) => table.obstacle)?.obstacle;
    if (obstacle) throw failure('INVALID', obstacle);
    if (hasLog && !found.some(({ fault, warning }) => fault ?? warning)) return;
    await session.run(`${GIVE_WAY}; ${sql}`);
  };
  const uninstall = (session: PostgresSession): Promise<unknown> =>
    session.run(`${GIVE_WAY}; ${uninstallSql(objects)}`);

  return changesOf(declared, {
    sql,
    newReader: () => new PostgresReader(pool, objects, declared),
    install: () =>
      alter(pool, install, 'installed', 'Run changes.sql as the owner of the tables and the log.'),
    uninstall: () => alter(pool, uninstall, 'removed', 'Call it as the role that installed them.'),
  });
}

/** Runs work that needs the locks of the user's tables, again and again while they are taken. */
async function alter(
  pool: PostgresPool,
  work: (session: PostgresSession) => Promise<unknown>,
  verb: string,
  withoutRights: string,
): Promise<void> {
  const deadline = now() + TRY_FOR;
  const retrier = new Retrier(createBackoff(undefined, { initial: 500, max: 2000 }));
  for (;;) {
    try {
      return void (await withSession(pool, work));
    } catch (error) {
      if (error instanceof ActorwireError) throw error;
      const code = sqlStateOf(error) ?? '';
      const isLocked = LOCKED.includes(code);
      const problem = `The triggers were not ${verb}: ${reasonOf(error)}`;
      if (code === NO_RIGHT) throw failure('FAILED', `${problem}. ${withoutRights}`, error);
      if (!isLocked) throw failure('UNAVAILABLE', problem, error);
      if (now() > deadline) {
        throw failure('TIMEOUT', `${problem}. A long transaction holds one of the tables.`, error);
      }
      await retrier.pause();
    }
  }
}
