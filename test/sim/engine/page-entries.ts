/* What a tab's copy of the library holds. */
export { ActorwireError, connect } from 'actorwire';
export { useEnv } from '../../../src/core/env.js';
