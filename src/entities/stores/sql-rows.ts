/* The rows of the two SQL stores. A driver gives an integer as a number, a bigint or text. */
import { failure, type ActorwireError } from '../../core/errors.js';
import { reasonOf } from '../../core/text.js';
import type { Alarm, OnceRecord, StoredEntity } from './store.js';

type Row = Readonly<Record<string, unknown>>;

/** Expired rows are deleted this many at a time, so that other work gets in between. */
export const PRUNE_BATCH = 2000;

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

export function alarmOf(row: unknown): Alarm {
  const { id, alarm } = row as Row;
  return { id: String(id), time: Number(alarm) };
}
