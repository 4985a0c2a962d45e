/* The rows of the two SQL stores. A driver gives an integer as a number, a bigint or text. */
import { createHash } from 'node:crypto';
import { failure, type ActorwireError } from '../../core/errors.js';
import { reasonOf } from '../../core/text.js';
import type { Found } from './finder.js';
import type {
  Alarm,
  EntityKey,
  EntityStore,
  EntityWrite,
  OnceRecord,
  StoredEntity,
} from './store.js';

export type Row = Readonly<Record<string, unknown>>;

/** The tables come in parts, so that entities need only those of what they use. */
export type Part = 'entities' | 'index' | 'messages';

/** The table by which a part is known to exist. */
export const TABLE_OF: Record<Part, string> = {
  entities: 'actorwire_once',
  index: 'actorwire_index',
  messages: 'actorwire_messages',
};

/** A store in a SQL database. */
export interface SqlEntityStore extends EntityStore {
  /** Creates every table that the store can need, for a role that may not create them itself. */
  readonly sql: string;
}

/** The parts that these writes need beside the entities. */
export function partsOf(writes: readonly EntityWrite[]): Part[] {
  const parts: Part[] = [];
  if (writes.some(({ entries }) => entries)) parts.push('index');
  if (writes.some(({ messages }) => messages)) parts.push('messages');
  return parts;
}

export function missingTable(part: Part, cause: unknown): ActorwireError {
  const problem = `The store may not create or use ${TABLE_OF[part]}.`;
  const advice = 'Run store.sql as a role that may, and grant this one the tables.';
  return failure('INVALID', `${problem} ${advice}`, cause);
}

/** Expired rows are deleted this many at a time, so that other work gets in between. */
export const PRUNE_BATCH = 2000;

/** An index of Postgres takes no long text, so it knows an entity by this. */
export function hashOf({ name, id }: EntityKey): string {
  return createHash('sha256').update(`${name}\n${id}`).digest('hex');
}

export function entityOf(row: unknown): StoredEntity | undefined {
  if (!row) return undefined;
  const { version, data, alarm, expires_at } = row as Row;
  return {
    version: String(version),
    data: String(data),
    alarm: alarm === null ? undefined : Number(alarm),
    expiresAt: expires_at === null ? undefined : Number(expires_at),
  };
}

export function recordOf(row: unknown): OnceRecord {
  const { data, expires_at } = row as Row;
  return { data: String(data), expiresAt: Number(expires_at) };
}

/** The error for a batch with a row that the database will not take. */
export function refused(database: string, cause: unknown): ActorwireError {
  return failure('INVALID', `${database} refused the data of an entity: ${reasonOf(cause)}`, cause);
}

export function foundOf(row: unknown): Found {
  const { id, data } = row as Row;
  return { id: String(id), data: String(data) };
}

export function alarmOf(row: unknown): Alarm {
  const { id, alarm } = row as Row;
  return { id: String(id), time: Number(alarm) };
}
