/*
 * Reads the log of a Postgres database. Its place is a snapshot, and a row is new if the last snapshot
 * could not see the row's transaction. A serial number would pass over a transaction that commits late.
 */
import { failure } from '../core/errors.js';
import { reasonOf } from '../core/text.js';
import {
  quoteName,
  sqlStateOf,
  withSession,
  type PostgresPool,
  type PostgresSession,
} from '../database/postgres-pool.js';
import {
  KEPT_ROWS,
  RUN_INSTALL,
  type Change,
  type DeclaredTable,
  type LogReader,
  type Reading,
} from './log.js';
import { inspect, type Inspection } from './postgres-catalog.js';
import type { Objects } from './postgres-objects.js';

type Entry = readonly [relation: string, column: string, scope: string | null];

interface Place {
  /** Every transaction below `xmin` had ended, and none from `xmax` on. */
  readonly xmin: bigint;
  readonly xmax: bigint;
  /** The transactions between the two that were still running. */
  readonly running: readonly bigint[];
  /** The highest transaction of which a row had been pruned. */
  readonly horizon: bigint;
}

type Answer = [
  snapshot: string,
  horizon: string | null,
  isStandby: boolean,
  entries: Entry[] | null,
];

const MISSING = ['42P01', '3F000'];
const NO_RIGHT = '42501';

export class PostgresReader implements LogReader {
  readonly #pool: PostgresPool;
  readonly #objects: Objects;
  readonly #tables: readonly DeclaredTable[];
  #place: Place | undefined;
  #inspection: Inspection | undefined;
  /** The declared tables of each relation that was inspected or met in the log, if it has any. */
  #byRelation = new Map<string, DeclaredTable[]>();

  constructor(pool: PostgresPool, objects: Objects, tables: readonly DeclaredTable[]) {
    this.#pool = pool;
    this.#objects = objects;
    this.#tables = tables;
  }

  read(mustInspect: boolean, signal: AbortSignal): Promise<Reading> {
    const read = async (session: PostgresSession): Promise<Reading> => {
      const before = this.#inspection;
      if (mustInspect || !before) await this.#inspect(session);
      const entries = await this.#advance(session);
      // A relation that is new to this node may be a partition that another node has just installed.
      const strangers = entries?.filter(([relation]) => !this.#byRelation.has(relation)) ?? [];
      if (strangers.length > 0) await this.#inspect(session, strangers);
      const inspected = this.#inspection === before ? undefined : this.#inspection;
      return {
        changes: entries?.flatMap((entry) => this.#changesOf(entry)) ?? 'unknown',
        tables: inspected && new Map(inspected.tables.map((table) => [table.declared.name, table])),
      };
    };
    return withSession(this.#pool, read, signal).catch((error: unknown) => {
      throw this.#withAdvice(error);
    });
  }

  /** @param strangers - Entries whose relations need no further inspection if they are not declared. */
  async #inspect(session: PostgresSession, strangers?: readonly Entry[]): Promise<void> {
    this.#inspection = await inspect(session, this.#objects, this.#tables);
    // A periodic inspection forgets the relations of other programs, so that dropped ones do not pile up.
    const met = strangers ? [...this.#byRelation.keys(), ...strangers.map(([id]) => id)] : [];
    this.#byRelation = new Map(met.map((relation) => [relation, []]));
    for (const { declared, relations } of this.#inspection.tables) {
      for (const id of relations) {
        this.#byRelation.set(id, [...(this.#byRelation.get(id) ?? []), declared]);
      }
    }
  }

  /** Moves on to the present, and gives the entries on the way, unless some may have been lost. */
  async #advance(session: PostgresSession): Promise<Entry[] | undefined> {
    const last = this.#place;
    const [row] = await session.query(this.#statement(last));
    const [snapshot, horizon, isStandby, entries] = JSON.parse(String(row?.answer)) as Answer;
    // The snapshots of a standby do not list the transactions that are running.
    if (isStandby) throw failure('INVALID', 'The pool leads to a standby. Give it the primary.');
    const [xmin = 0n, xmax = 0n, ...running] = (snapshot.match(/\d+/g) ?? []).map(BigInt);
    const place = (this.#place = { xmin, xmax, running, horizon: BigInt(horizon ?? 0) });
    if (!last) return [];
    const wasPruned = place.horizon !== last.horizon && place.horizon >= last.xmin;
    const wentBack = xmax < last.xmax;
    return wasPruned || wentBack || entries?.length === KEPT_ROWS ? undefined : (entries ?? []);
  }

  /** One statement, so that the snapshot is the one with which the log and its horizon are read. */
  #statement(last: Place | undefined): string {
    const { log, horizon } = this.#objects;
    // The upper bound leaves out rows from a dump of another server, whose ids lie in the future.
    const isNew = last
      ? `xid >= '${last.xmax}' AND xid < pg_snapshot_xmax(pg_current_snapshot())
          OR xid = ANY('{${last.running.join()}}')`
      : 'false';
    // A serializable reader of the log could make Postgres cancel the transactions that write to it.
    const level = this.#inspection?.isSerializable
      ? 'SET TRANSACTION ISOLATION LEVEL READ COMMITTED;'
      : '';
    return `${level} SELECT json_build_array(
      pg_current_snapshot()::text, (SELECT xid::text FROM ${horizon} LIMIT 1), pg_is_in_recovery(),
      (SELECT json_agg(json_build_array(relation::text, scope_column, scope)) FROM (
        SELECT DISTINCT relation, scope_column, scope FROM ${log} WHERE ${isNew} LIMIT ${KEPT_ROWS}
      ) entries))::text AS answer`;
  }

  #changesOf([relation, column, scope]: Entry): Change[] {
    return (this.#byRelation.get(relation) ?? [])
      .filter((table) => (table.scope ?? '') === column)
      .map(({ name }) => ({ table: name, scope: scope ?? undefined }));
  }

  #withAdvice(error: unknown): unknown {
    const { schema, log, horizon } = this.#objects;
    const code = sqlStateOf(error) ?? '';
    if (MISSING.includes(code)) return failure('FAILED', `There is no log. ${RUN_INSTALL}`, error);
    if (code !== NO_RIGHT) return error;
    const grants = `GRANT USAGE ON SCHEMA ${quoteName(schema)} TO <role>; GRANT SELECT ON ${log}, ${horizon} TO <role>;`;
    const message = `Postgres says: ${reasonOf(error)}. For the role of the pool, run: ${grants}`;
    return failure('FAILED', message, error);
  }
}
