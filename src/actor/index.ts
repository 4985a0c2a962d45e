export { Actor, ActorSystem, type ActorContext, type AnyActor } from './actor.js';
export type {
  ActorMail,
  Addr,
  MessageArgs,
  MessageName,
  MessageResult,
  MessageTaking,
  Recipient,
} from './addr.js';
export type { StreamHandler } from './instance/stream-feed.js';
export type { ActorWork } from './instance/work.js';
export type { DeadLetter } from './mailbox/dead-letters.js';
export {
  defineKey,
  type ActorKey,
  type ActorSystemOptions,
  type ShutdownOptions,
  type SpawnOptions,
  type StopOptions,
  type SupervisionDirective,
  type SupervisionOptions,
} from './options.js';
export { pipelineService, type PipelineOptions } from './pipeline.js';
export type { WorkerActorOptions } from './remote/proxy.js';
export { transfer } from './remote/values.js';
export { serveActor, spawnWorker } from './remote/web.js';
export type { ActorState } from './status.js';
export { defineEvent, type ActorEvent, type SubscribeOptions } from './system/broker.js';
export type { ActorSnapshot } from './system/inspection.js';
