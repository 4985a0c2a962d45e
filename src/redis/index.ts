export { redisBackplane } from './backplane.js';
export { redisPlacement, type RedisPlacementOptions } from './entities/placement.js';
export { redisStore } from './entities/store.js';
export type {
  RedisBackplaneOptions,
  RedisConnectionOptions,
  RedisOptions,
  RedisPublisherOptions,
} from './options.js';
export { redisPublisher, type RedisPublisher } from './publisher.js';
