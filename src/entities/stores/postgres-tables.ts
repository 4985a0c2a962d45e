/* The tables of `postgresStore`. Each part of them is created when it is first needed. */
import { now } from '../../core/env.js';
import type { ActorwireError } from '../../core/errors.js';
import { reasonOf } from '../../core/text.js';
import {
  isRefusal,
  quoteName,
  sqlStateOf,
  textLiteral,
  withSession,
  type PostgresPool,
  type PostgresSession,
  type Row,
} from '../../database/postgres-pool.js';
import { NAME_DIGITS } from './sql-messages.js';
import { missingTable, refused, TABLE_OF, type Part } from './sql-rows.js';

const NO_RIGHT = '42501';
const UNTRANSLATABLE_CHARACTER = '22P05';
/** A batch is split around each write that is refused, so a part is not tried again for this long. */
const DENIAL_PERIOD = 1000;

// An index entry holds at most 2.7 kB, and a name or an id may be longer. So only their starts are sorted.
export const startOfName = (name: string): string => `left(${name}, 100)`;
export const startOfId = (id: string): string => `(left(${id}, 400) COLLATE "C")`;
export const startOfBytes = (id: string): string => `substr(${id}, 1, 1600)`;

// With no statistics, or stale ones, the planner would read and sort all that match to give the first few.
// Compiling the plan would take longer than running it.
export const IN_INDEX_ORDER = `SET LOCAL enable_sort = off; SET LOCAL enable_bitmapscan = off;
  SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off; SET LOCAL jit = off;`;

/** The two parts of a timer's `lane`. */
export const NAME_OF_LANE = `left(lane, ${NAME_DIGITS})`;
export const RECEIVER_OF_LANE = `substr(lane, ${NAME_DIGITS + 1})`;

export class PostgresTables {
  /** The names of the tables, as they stand in SQL. */
  readonly entities: string;
  readonly once: string;
  readonly index: string;
  readonly messages: string;
  /** Whether the table of messages is known to exist, and this role may read it. */
  canReadMessages = false;
  readonly #prefix: string;
  readonly #existing = new Set<Part>();
  readonly #denials = new Map<Part, { readonly error: ActorwireError; readonly until: number }>();

  constructor(
    private readonly pool: PostgresPool,
    private readonly schema: string | undefined,
  ) {
    this.#prefix = schema === undefined ? '' : `${quoteName(schema)}.`;
    this.entities = `${this.#prefix}actorwire_entities`;
    this.once = `${this.#prefix}actorwire_once`;
    this.index = `${this.#prefix}actorwire_index`;
    this.messages = `${this.#prefix}actorwire_messages`;
  }

  get sql(): string {
    const { schema } = this;
    const first = schema === undefined ? [] : `CREATE SCHEMA IF NOT EXISTS ${quoteName(schema)}`;
    return `${[first, Object.values(this.#definitions), this.orderOfIds].flat().join(';')};\n`;
  }

  /** Creates the index by which `list` and `count` find the entities of a name without a `where`. */
  get orderOfIds(): string {
    return `
  CREATE INDEX IF NOT EXISTS actorwire_entities_id
    ON ${this.entities} (${startOfName('name')}, ${startOfId('id')})`;
  }

  /** Runs `work` on a connection, once the entities and the further `parts` exist. */
  async run<T>(
    parts: readonly Part[],
    work: (session: PostgresSession) => Promise<T>,
    signal?: AbortSignal,
  ): Promise<T> {
    for (const part of parts) {
      const denial = this.#denials.get(part);
      if (denial && now() < denial.until) throw denial.error;
    }
    let creating: Part | undefined;
    const workOnTables = async (session: PostgresSession): Promise<T> => {
      for (creating of ['entities' as const, ...parts]) await this.#create(session, creating);
      creating = undefined;
      return work(session);
    };
    try {
      return await withSession(this.pool, workOnTables, signal);
    } catch (error) {
      if (isRefusal(error)) throw refused('Postgres', error);
      this.#existing.clear();
      this.canReadMessages = false;
      if (sqlStateOf(error) !== NO_RIGHT) throw error;
      const part = creating ?? parts.find((each) => reasonOf(error).includes(TABLE_OF[each]));
      throw part ? this.#deny(part, error) : error;
    }
  }

  /** A query that gives one row if there is a table of messages that this role may read. */
  get findMessages(): string {
    return `SELECT true AS has_messages FROM pg_class WHERE relname = '${TABLE_OF.messages}'
      AND relnamespace = (SELECT relnamespace FROM pg_class WHERE oid = to_regclass(${textLiteral(this.entities)}))
      AND has_table_privilege(oid, 'SELECT')`;
  }

  /** Lets once-records be deleted from a published table that was created without a replica identity. */
  async addReplicaIdentity(session: PostgresSession): Promise<void> {
    try {
      // Every load and save queues behind this statement while it waits for its lock.
      await session.run(`SET LOCAL lock_timeout = 500; ${this.#identifyRecords}`);
    } catch (cause) {
      const problem = `Expired once-records cannot be deleted, since their table is published`;
      const remedy = `Its owner must run: ${this.#identifyRecords}. The store's own try failed`;
      throw new Error(`${problem}. ${remedy}: ${reasonOf(cause)}`, { cause });
    }
  }

  /** Without the entities the store is down. Without another part, only what needs that is refused. */
  #deny(part: Part, cause: unknown): Error {
    const error = missingTable(part, cause);
    if (part === 'entities') return new Error(`${error.message} ${reasonOf(cause)}`, { cause });
    this.#denials.set(part, { error, until: now() + DENIAL_PERIOD });
    return error;
  }

  /** Creates only what is missing, so that a role that may use the tables need not be allowed more. */
  async #create(session: PostgresSession, part: Part): Promise<void> {
    if (this.#existing.has(part)) return;
    if (isAmong(await session.run(this.#findExisting(part)), 'tables'))
      return void this.#existing.add(part);
    // The advisory lock keeps nodes that start together from creating the same table twice.
    const lock = "SELECT pg_advisory_xact_lock(hashtext('actorwire_entities'))";
    const found = await session.begin(`${lock}; ${this.#findExisting(part)}`);
    if (this.schema !== undefined && !isAmong(found, 'schema')) {
      await session.query(`CREATE SCHEMA ${quoteName(this.schema)}`);
    }
    // All who share the entities must share the other tables, whatever comes first on their paths.
    const goToEntities = `SELECT set_config('search_path', relnamespace::regnamespace::text, true)
      FROM pg_class WHERE oid = to_regclass(${textLiteral(this.entities)})`;
    if (!isAmong(found, 'tables'))
      await session.query(`${goToEntities}; ${this.#definitions[part]}`);
    // Whether the tables were made or not, no write of an entity is in doubt.
    await session.query('COMMIT');
    this.#existing.add(part);
  }

  #findExisting(part: Part): string {
    const table = textLiteral(this.#prefix + TABLE_OF[part]);
    return `SELECT 'tables' AS existing FROM pg_class WHERE oid = to_regclass(${table})
      UNION ALL SELECT 'schema' FROM pg_namespace WHERE nspname = ${textLiteral(this.schema ?? '')}`;
  }

  /** Postgres deletes from a published table only if the table says how a subscriber finds the row. */
  get #identifyRecords(): string {
    return `ALTER TABLE ${this.once} REPLICA IDENTITY FULL`;
  }

  get #definitions(): Record<Part, string> {
    const { entities, once, index, messages } = this;
    return {
      entities: `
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
  CREATE INDEX IF NOT EXISTS actorwire_once_expiry ON ${once} (expires_at);
  ${this.#identifyRecords}`,
      index: `
  CREATE TABLE IF NOT EXISTS ${index} (
    key text COLLATE "C", index_key text COLLATE "C", schema_version bigint NOT NULL,
    version text NOT NULL, term text COLLATE "C", id bytea NOT NULL, PRIMARY KEY (key, index_key));
  CREATE INDEX IF NOT EXISTS actorwire_index_term
    ON ${index} (term, ${startOfBytes('id')}) WHERE term IS NOT NULL`,
      messages: `
  CREATE TABLE IF NOT EXISTS ${messages} (
    seq bigint GENERATED BY DEFAULT AS IDENTITY, message_id text COLLATE "C" PRIMARY KEY,
    lane text COLLATE "C" NOT NULL, name text NOT NULL, id text NOT NULL, sender text, timer text,
    time bigint NOT NULL, due bigint, attempts integer NOT NULL DEFAULT 0, error text, data text NOT NULL);
  CREATE INDEX IF NOT EXISTS actorwire_messages_lane
    ON ${messages} (lane, seq) WHERE timer IS NULL;
  CREATE INDEX IF NOT EXISTS actorwire_messages_timers
    ON ${messages} (${RECEIVER_OF_LANE}, due) WHERE timer IS NOT NULL;
  CREATE INDEX IF NOT EXISTS actorwire_messages_due
    ON ${messages} (${NAME_OF_LANE}, due) WHERE timer IS NOT NULL;
  CREATE INDEX IF NOT EXISTS actorwire_messages_parked
    ON ${messages} (${NAME_OF_LANE}, message_id) WHERE due IS NULL`,
    };
  }
}

function isAmong(rows: readonly Row[], part: string): boolean {
  return rows.some((row) => row.existing === part);
}

/**
 * Runs `work` again if the database's encoding lacks some character, and then has it escape all but
 * ASCII. Data is JSON and an id is written as inside a JSON string, so an escape means the same to
 * every reader.
 */
export function inAnyEncoding<T>(
  session: PostgresSession,
  work: (encoding: Encoding) => Promise<T>,
): Promise<T> {
  return work(AS_IT_IS).catch(async (error: unknown) => {
    if (sqlStateOf(error) !== UNTRANSLATABLE_CHARACTER) throw error;
    await session.query('ROLLBACK');
    return work(IN_ASCII);
  });
}

export interface Encoding {
  text(text: string): string;
  /** Gives JSON. A name stays as it is, since alarms are found by it. */
  rows(rows: readonly object[]): string;
}

const AS_IT_IS: Encoding = { text: (text) => text, rows: (rows) => JSON.stringify(rows) };
const IN_ASCII: Encoding = {
  text: toAscii,
  rows: (rows) =>
    JSON.stringify(rows, (field, value: unknown) =>
      typeof value === 'string' && field !== 'name' ? toAscii(value) : value,
    ),
};

function toAscii(text: string): string {
  const escape = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return text.replace(/[\x80-\uffff]/g, escape);
}

export function integer(value: number): bigint {
  return BigInt(Math.floor(value));
}
