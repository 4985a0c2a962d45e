import { ActorwireError, failure } from '../core/errors.js';
import { quote, reasonOf } from '../core/text.js';
import {
  SqliteTransactions,
  type Prepare,
  type SqliteDatabase,
} from '../database/sqlite-database.js';
import { changesOf, declaredTables, type Changes, type TableOptions } from './changes.js';
import {
  KEPT_ROWS,
  RUN_INSTALL,
  type DeclaredTable,
  type LogReader,
  type Reading,
  type TableHealth,
} from './log.js';
import { LOG_OBJECTS, planFor, sourceOf, type SqliteObject } from './sqlite-objects.js';

const FIND_INSTALLED =
  "SELECT type, name, sql FROM sqlite_master WHERE name GLOB 'actorwire_changes*'";
// A scope is read as bytes, since libsql ends the process at a text that is not valid UTF-8.
const READ_LOG = `SELECT source, CASE WHEN scope NOTNULL THEN hex(scope) END AS hex,
  (SELECT encoding FROM pragma_encoding) AS encoding
  FROM actorwire_changes WHERE id > ? LIMIT ${KEPT_ROWS}`;
const OWN_TRIGGER = /^actorwire_changes_[\da-f]{12}_\w+$/;

interface LogRow {
  readonly source: string;
  readonly hex: string | null;
  readonly encoding: string;
}

/**
 * Follows the changes of tables in a SQLite database, also those that other processes make, for the
 * `on` of queries. The handle stays yours: close it after the server has closed.
 */
export function sqliteChanges<const Tables extends Readonly<Record<string, TableOptions>>>(
  database: SqliteDatabase,
  tables: Tables,
): Changes<Tables> {
  const transactions = new SqliteTransactions(database);
  const declared = declaredTables(tables);

  /** It takes the write lock only if there is something to run. */
  const alter = async (verb: string, plan: (prepare: Prepare) => string[]): Promise<void> => {
    try {
      if ((await transactions.read(plan)).length === 0) return;
      await transactions.write((prepare) => plan(prepare).forEach((sql) => database.exec(sql)));
    } catch (error) {
      if (error instanceof ActorwireError) throw error;
      throw failure('UNAVAILABLE', `The triggers were not ${verb}: ${reasonOf(error)}`, error);
    }
  };
  const install = (prepare: Prepare): string[] => {
    const plans = declared.map((table) => planFor(prepare, table));
    const obstacle = plans.find((plan) => plan.obstacle)?.obstacle;
    if (obstacle) throw failure('INVALID', obstacle);
    const installed = installedIn(prepare);
    return [...LOG_OBJECTS, ...plans.flatMap((plan) => [...plan.triggers, ...plan.replaceTriggers])]
      .filter((object) => !isInstalled(object, installed))
      .flatMap(statementsFor);
  };
  const uninstall = (prepare: Prepare): string[] => {
    const names = [...installedIn(prepare).keys()];
    const drops = names
      .filter((name) => OWN_TRIGGER.test(name))
      .map((name) => `DROP TRIGGER ${name}`);
    return names.includes('actorwire_changes') ? [...drops, 'DROP TABLE actorwire_changes'] : drops;
  };

  return changesOf(declared, {
    get sql() {
      const plans = declared.map((table) => planFor((sql) => database.prepare(sql), table));
      const triggers = plans.flatMap((plan) => [...plan.triggers, ...plan.replaceTriggers]);
      const statements = [...LOG_OBJECTS, ...triggers].flatMap(statementsFor);
      return statements.map((sql) => `${sql};\n`).join('');
    },
    newReader: () => new SqliteReader(transactions, declared),
    install: () => alter('installed', install),
    uninstall: () => alter('removed', uninstall),
  });
}

function installedIn(prepare: Prepare): Map<string, string> {
  const rows = prepare(FIND_INSTALLED).all() as SqliteObject[];
  return new Map(rows.map(({ name, sql }) => [name, sql]));
}

/** A trigger may have moved with a table that was renamed. A formatter may have changed its spaces. */
function isInstalled({ type, name, sql }: SqliteObject, installed: Map<string, string>): boolean {
  const squeeze = (text: string | undefined): string | undefined => text?.replace(/\s+/g, '');
  return type === 'TRIGGER' ? squeeze(installed.get(name)) === squeeze(sql) : installed.has(name);
}

function statementsFor({ type, name, sql }: SqliteObject): string[] {
  if (type === 'TRIGGER') return [`DROP TRIGGER IF EXISTS ${name}`, sql];
  return [sql.replace(type, `${type} IF NOT EXISTS`)];
}

/** Its place is the number of the newest row that it has read. */
class SqliteReader implements LogReader {
  readonly #transactions: SqliteTransactions;
  readonly #bySource: ReadonlyMap<string, DeclaredTable>;
  #last: { readonly id: number; readonly schemaVersion: number } | undefined;

  constructor(transactions: SqliteTransactions, tables: readonly DeclaredTable[]) {
    this.#transactions = transactions;
    this.#bySource = new Map(tables.map((table) => [sourceOf(table), table]));
  }

  async read(mustInspect: boolean, signal: AbortSignal): Promise<Reading> {
    const last = this.#last;
    const { place, reading } = await this.#transactions.read((prepare) => {
      const numberOf = (sql: string): number => Number((prepare(sql).all()[0] as { n: unknown }).n);
      const schemaVersion = numberOf('SELECT schema_version AS n FROM pragma_schema_version');
      // A migration can change rows while a table has no triggers, or make the log anew.
      const wasAltered = schemaVersion !== last?.schemaVersion;
      const tables = mustInspect || wasAltered ? this.#inspect(prepare) : undefined;
      const id = numberOf('SELECT max(id) AS n FROM actorwire_changes');
      let changes: Reading['changes'] = [];
      if (last && (wasAltered || id < last.id)) changes = 'unknown';
      else if (last && id > last.id) changes = this.#changesAfter(prepare, last.id);
      return { place: { id, schemaVersion }, reading: { changes, tables } };
    }, signal);
    this.#last = place;
    return reading;
  }

  #changesAfter(prepare: Prepare, id: number): Reading['changes'] {
    const rows = prepare(READ_LOG).all(id) as LogRow[];
    // A row is pruned only once this many newer ones stand in the log.
    if (rows.length === KEPT_ROWS) return 'unknown';
    const decoder = new TextDecoder(rows[0]?.encoding);
    return rows.flatMap(({ source, hex }) => {
      const table = this.#bySource.get(source);
      const scope = hex === null ? undefined : decoder.decode(Buffer.from(hex, 'hex'));
      return table ? [{ table: table.name, scope }] : [];
    });
  }

  #inspect(prepare: Prepare): Map<string, TableHealth> {
    const installed = installedIn(prepare);
    const lacks = (objects: readonly SqliteObject[]): boolean =>
      objects.some((object) => !isInstalled(object, installed));
    if (lacks(LOG_OBJECTS)) throw failure('FAILED', `There is no log. ${RUN_INSTALL}`);
    const healthOf = (table: DeclaredTable): TableHealth => {
      const { obstacle, triggers, replaceTriggers } = planFor(prepare, table);
      const name = quote(table.name);
      const bare = `The table ${name} lacks its triggers. ${RUN_INSTALL}`;
      const outdated = `The triggers of ${name} do not know all its unique keys, and miss rows that REPLACE deletes. ${RUN_INSTALL}`;
      return {
        fault: obstacle ?? (lacks(triggers) ? bare : undefined),
        warning: lacks(replaceTriggers) ? outdated : undefined,
        shape: '',
      };
    };
    return new Map([...this.#bySource.values()].map((table) => [table.name, healthOf(table)]));
  }
}
