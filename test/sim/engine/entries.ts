/* What the simulated processes use of the library. */
export { ActorSystem, ActorwireError, connect, httpFallback } from 'actorwire';
export { Entity, spawnEntities } from 'actorwire/entities';
export { StatusWs } from 'actorwire/node';
export { useEnv } from '../../../src/core/env.js';
export { changesOf } from '../../../src/sql/changes.js';
export { memoryBackplane } from '../cluster/driver.js';
export { memoryPlacement } from '../cluster/placement-driver.js';
