export type { TableChanges } from '../core/changes.js';
export type { PostgresPool } from '../database/postgres-pool.js';
export type { SqliteDatabase } from '../database/sqlite-database.js';
export type { Changes, TableOptions } from './changes.js';
export { postgresChanges, type PostgresChangesOptions } from './postgres.js';
export { sqliteChanges } from './sqlite.js';
