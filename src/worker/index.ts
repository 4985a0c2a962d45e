export type { WorkerActorOptions } from '../actor/remote/proxy.js';
export { transfer } from '../actor/remote/values.js';
export { serveActor, spawnWorker } from './threads.js';
