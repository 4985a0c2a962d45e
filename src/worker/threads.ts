import { parentPort, type MessagePort, type Worker } from 'node:worker_threads';
import type { ActorSystem, AnyActor } from '../actor/actor.js';
import type { Addr } from '../actor/addr.js';
import type { Thread } from '../actor/remote/frames.js';
import type { Port } from '../actor/remote/port.js';
import { spawnProxies, type WorkerActorOptions } from '../actor/remote/proxy.js';
import { threadPort } from '../actor/remote/values.js';
import { serve } from '../actor/remote/worker-host.js';

/**
 * The address of an actor that runs in worker threads, each of which calls {@link serveActor}.
 * @param createWorker - Runs for each worker, and again to replace one that died.
 */
export function spawnWorker<A extends AnyActor>(
  system: ActorSystem,
  createWorker: () => Worker,
  options: WorkerActorOptions<NoInfer<A>> = {},
): Addr<A> {
  return spawnProxies(system, () => threadOf(createWorker()), options);
}

/** Runs an actor in this worker thread, for the {@link spawnWorker} that started it. */
export function serveActor(factory: () => AnyActor): void {
  serve(parentPort ? portOf(parentPort) : undefined, factory);
  // The proxy would wait for good for the answer to a message that is lost, so the thread dies instead.
  parentPort?.on('messageerror', (error) => {
    throw error;
  });
}

function portOf(end: Worker | MessagePort): Port {
  return threadPort(
    (data, transferables) => end.postMessage(data, transferables as never),
    (onData) => end.on('message', onData),
  );
}

function threadOf(worker: Worker): Thread {
  return {
    ...portOf(worker),
    onDeath: (died) => {
      // `error` can overtake answers that were sent before it; `exit` comes after them all.
      let cause: unknown;
      worker.on('error', (error) => (cause = error));
      worker.on('exit', (code) => died(cause ?? `It exited with code ${code}.`));
      worker.on('messageerror', died);
    },
    kill: () => worker.terminate(),
  };
}
