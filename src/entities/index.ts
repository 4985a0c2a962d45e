export type { EntityQuery } from './catalog.js';
export type { EntityPlacement } from './cluster/placement.js';
export { spawnEntities, type Entities } from './entities.js';
export type { EntityContext } from './entity-context.js';
export type { EntityRef, EntityState } from './entity-ref.js';
export { Entity, type AnyEntity } from './entity.js';
export type { ParkedMessage } from './messages/waiting.js';
export type { OnceOptions } from './once-records.js';
export type { DeliveryOptions, EntityOptions } from './options.js';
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
