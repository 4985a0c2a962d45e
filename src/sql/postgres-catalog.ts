/* Asks the catalog of Postgres whether each declared table has its triggers, and can have them. */
import { quote } from '../core/text.js';
import type { PostgresSession } from '../database/postgres-pool.js';
import { RUN_INSTALL, type DeclaredTable, type TableHealth } from './log.js';
import {
  familyOf,
  literal,
  loggerName,
  relationOf,
  TRIGGERS_PER_RELATION,
  type Objects,
} from './postgres-objects.js';

export interface InspectedTable extends TableHealth {
  readonly declared: DeclaredTable;
  /** Why `install` cannot help. It is then the `fault` too. */
  readonly obstacle: string | undefined;
  /** The ids of the relations through which its rows can be written. */
  readonly relations: readonly string[];
}

export interface Inspection {
  readonly tables: readonly InspectedTable[];
  readonly hasLog: boolean;
  /** Whether a statement of the pool is serializable unless it says otherwise. */
  readonly isSerializable: boolean;
}

interface Member {
  readonly id: string;
  readonly name: string;
  readonly kind: string;
  readonly isDeclared: boolean;
  readonly triggers: number;
  /** It differs once a trigger has been made anew, or disabled and enabled. */
  readonly version: string | null;
}

interface Found {
  readonly members: readonly Member[] | null;
  readonly column: { readonly type: string; readonly isUsual: boolean } | null;
}

const TABLE_KINDS = ['r', 'p'];

export async function inspect(
  session: PostgresSession,
  objects: Objects,
  tables: readonly DeclaredTable[],
): Promise<Inspection> {
  const declared = tables.map(
    (table, index) =>
      `(${index}, ${relationOf(table)}, ${literal(table.scope ?? '')}, '${loggerName(objects, table.scope)}')`,
  );
  // The answer is one text, since the application may have changed how `pg` parses other types.
  // The planner overrates a recursive query, and would spend longer on compiling it than on running it.
  const [row] = await session.run(`SET LOCAL jit = off;
    SELECT json_build_object(
      'isSerializable', current_setting('default_transaction_isolation') = 'serializable',
      'hasLog', (SELECT count(*) = 3 FROM pg_class, pg_namespace n
        WHERE n.oid = relnamespace AND nspname = ${literal(objects.schema)}
          AND relname IN ('actorwire_changes', 'actorwire_changes_horizon', 'actorwire_changes_pruner')),
      'found', json_agg(json_build_object(
        'members', (SELECT json_agg(json_build_object('id', member::text, 'name', member::regclass::text,
            'kind', relkind, 'isDeclared', member = relation, 'triggers', triggers, 'version', version)
            ORDER BY member)
          FROM (${familyOf('relation')}) family JOIN pg_class ON oid = member,
          LATERAL (SELECT count(*) AS triggers, string_agg(xmin::text, ' ' ORDER BY tgname) AS version
            FROM pg_trigger WHERE tgrelid = member AND starts_with(tgname, logger)
              AND tgenabled IN ('A', 'O')) enabled),
        'column', (SELECT json_build_object('type', format_type(atttypid, NULL), 'isUsual',
            typcategory IN ('S', 'N', 'E', 'B') OR typoutput IN ('uuid_out'::regproc, 'date_out'::regproc))
          FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
          WHERE attrelid = relation AND attname = scope::name AND attnum > 0)
      ) ORDER BY place))::text AS answer
    FROM (VALUES ${declared.join(', ')}) declared(place, relation, scope, logger)`);
  const { found, ...rest } = JSON.parse(String(row?.answer)) as Omit<Inspection, 'tables'> & {
    found: Found[];
  };
  return { ...rest, tables: tables.map((table, index) => judge(table, found[index] as Found)) };
}

function judge(declared: DeclaredTable, found: Found): InspectedTable {
  const members = found.members ?? [];
  const table = quote(declared.name);
  const obstacle = obstacleOf(declared, found);
  const bare = members.filter(({ triggers }) => triggers < TRIGGERS_PER_RELATION);
  const isBare = bare.some(({ isDeclared }) => isDeclared);
  return {
    declared,
    obstacle,
    fault:
      obstacle ?? (isBare ? `The table ${table} lacks its triggers. ${RUN_INSTALL}` : undefined),
    warning:
      bare[0] &&
      `Writes made directly to ${quote(bare[0].name)} change the table ${table}, and have no trigger. ${RUN_INSTALL}`,
    shape: members.map(({ id, version }) => `${id} ${version}`).join(),
    relations: members.map(({ id }) => id),
  };
}

function obstacleOf(
  { name, scope }: DeclaredTable,
  { members, column }: Found,
): string | undefined {
  const table = quote(name);
  if (!members) {
    return `The table ${table} does not exist. Its name is case-sensitive, and may be 'schema.table'. Create it, and then call changes.install().`;
  }
  const other = members.find(({ kind }) => !TABLE_KINDS.includes(kind));
  if (other?.isDeclared)
    return `${table} is not a table. For a view, declare the tables that it reads.`;
  if (other)
    return `The table ${table} cannot be followed, since ${quote(other.name)} is a foreign table.`;
  if (scope === undefined || column?.isUsual) return undefined;
  if (!column) return `The table ${table} has no column ${quote(scope)} to be its scope.`;
  return `The scope ${quote(scope)} of ${table} is of the type ${quote(column.type)}. It must be text, a number, a uuid, an enum, a boolean or a date.`;
}
