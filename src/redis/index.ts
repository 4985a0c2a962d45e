export { redisBackplane } from './backplane.js';
export type {
  RedisBackplaneOptions,
  RedisConnectionOptions,
  RedisOptions,
  RedisPublisherOptions,
} from './options.js';
export { redisPublisher, type RedisPublisher } from './publisher.js';
