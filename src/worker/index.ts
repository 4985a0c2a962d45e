export type { WorkerActorOptions } from '../actor/remote/stand-in.js';
export { serveActor, spawnWorker } from './threads.js';
