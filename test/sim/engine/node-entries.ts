/* What a server's copy of the library holds. A tab's copy holds only page-entries.ts. */
export * from './page-entries.js';
export { ActorSystem } from 'actorwire';
export { Entity, spawnEntities } from 'actorwire/entities';
export { StatusWs } from 'actorwire/node';
export { memoryBackplane } from '../cluster/driver.js';
export { memoryPlacement } from '../cluster/placement-driver.js';
