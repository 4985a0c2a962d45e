export type { TableChanges } from '../core/changes.js';
export type { Changes, TableOptions } from './changes.js';
export { postgresChanges, type PostgresChangesOptions } from './postgres.js';
export { sqliteChanges } from './sqlite.js';
