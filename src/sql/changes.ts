import type { TableChanges } from '../core/changes.js';
import { failure } from '../core/errors.js';
import { checkOption } from '../core/options.js';
import { quote } from '../core/text.js';
import type { ChangeLog, DeclaredTable } from './log.js';
import { ChangePoller } from './poller.js';
import { scopeKey, type Scope } from './scope.js';

/** How to follow one table. */
export interface TableOptions {
  /**
   * A column that divides the rows, such as a tenant's id. A query can then follow one value of it,
   * and is not run for writes to the others.
   */
  readonly scope?: string | undefined;
}

/** The changes of some tables of one database. It reads nothing while no query runs. */
export interface Changes<Tables extends Readonly<Record<string, TableOptions>>> {
  /** For a query's `on`: the changes of a table, or only of the rows that have or had one scope. */
  of<Table extends keyof Tables & string>(
    table: Table,
    ...scope: Tables[Table] extends { readonly scope: string } ? [scope?: Scope | undefined] : []
  ): TableChanges;
  /** Creates the log and the triggers that are missing. Any number of nodes may call it at once. */
  install(): Promise<void>;
  /** Removes the log and all its triggers, also those of tables that are not declared here. */
  uninstall(): Promise<void>;
  /** What `install` runs, for a migration tool. It can be repeated. */
  readonly sql: string;
}

const SCOPE_TYPES = ['string', 'number', 'bigint', 'boolean'];

/** @internal */
export function checkName(what: string, name: unknown): string {
  const holds = typeof name === 'string' && /^[^\0]+$/.test(name);
  checkOption(what, name, holds, 'a name without NUL');
  return name as string;
}

/** @internal */
export function declaredTables(tables: Readonly<Record<string, TableOptions>>): DeclaredTable[] {
  const example = "such as { orders: { scope: 'warehouse' }, customers: {} }";
  const isRecord = (value: unknown): boolean =>
    typeof value === 'object' && value !== null && !Array.isArray(value);
  const hasTables = isRecord(tables) && Object.keys(tables).length > 0;
  checkOption('tables', tables, hasTables, `an object with a table, ${example}`);
  return Object.entries(tables).map(([name, options]) => {
    checkOption(`The table ${quote(name)}`, options, isRecord(options), `an object, ${example}`);
    const { scope } = options;
    if (scope !== undefined) checkName(`The scope of ${quote(name)}`, scope);
    return { name: checkName('A table', name), scope };
  });
}

/** @internal */
export function changesOf<Tables extends Readonly<Record<string, TableOptions>>>(
  tables: readonly DeclaredTable[],
  log: ChangeLog,
): Changes<Tables> {
  const columns = new Map(tables.map(({ name, scope }) => [name, scope]));
  const feed = new ChangePoller(log);
  return {
    of(table: string, scope?: Scope): TableChanges {
      if (!columns.has(table)) {
        throw failure('INVALID', `The table ${quote(String(table))} was not declared.`);
      }
      if (scope === undefined) return { kind: 'actorwire.changes', feed, table, scope };
      if (columns.get(table) === undefined) {
        throw failure('INVALID', `The table ${quote(table)} was declared with no scope.`);
      }
      const isScope = scope === null || SCOPE_TYPES.includes(typeof scope);
      checkOption('A scope', scope, isScope, 'text, a number, a bigint, a boolean or null');
      return { kind: 'actorwire.changes', feed, table, scope: scopeKey(scope) };
    },
    install: () => log.install().then(() => feed.inspectSoon()),
    uninstall: () => log.uninstall().then(() => feed.inspectSoon()),
    get sql() {
      return log.sql;
    },
  };
}
