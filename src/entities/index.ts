export type { EntityQuery } from './catalog.js';
export type { EntityPlacement } from './cluster/placement.js';
export { spawnEntities, type Entities } from './entities.js';
export type { EntityRef } from './entity-ref.js';
export { Entity, type AnyEntity, type EntityState } from './entity.js';
export type { OnceOptions } from './once-records.js';
export type { EntityOptions } from './options.js';
export { memoryStore } from './stores/memory.js';
export { postgresStore, type PostgresStoreOptions } from './stores/postgres.js';
export type { SqlEntityStore } from './stores/sql-rows.js';
export { sqliteStore } from './stores/sqlite.js';
export type {
  EntityKey,
  EntityStore,
  EntityWrite,
  OnceRecord,
  StoredEntity,
} from './stores/store.js';
