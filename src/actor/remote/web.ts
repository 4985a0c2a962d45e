import type { ActorSystem, AnyActor } from '../actor.js';
import type { Addr } from '../addr.js';
import type { Thread } from './frames.js';
import type { Port } from './port.js';
import { spawnProxies, type WorkerActorOptions } from './proxy.js';
import { threadPort } from './values.js';
import { serve } from './worker-host.js';

// A page is not told when a worker closes itself, so the worker says it.
const CLOSING = 'actorwire: closing';

/** What is used of a `Worker`, so that these types need no DOM library. */
interface WebWorker {
  postMessage(data: unknown, transfer?: never): void;
  addEventListener(type: string, listener: (event: object) => void): void;
  terminate(): void;
}

/**
 * The address of an actor that runs in Web Workers, each of which calls {@link serveActor}.
 * For `worker_threads`, import both from `actorwire/node`.
 * @param createWorker - Runs for each worker, and again to replace one that died.
 */
export function spawnWorker<A extends AnyActor>(
  system: ActorSystem,
  createWorker: () => WebWorker,
  options: WorkerActorOptions<NoInfer<A>> = {},
): Addr<A> {
  return spawnProxies(system, () => threadOf(createWorker()), options);
}

/** Runs an actor in this Web Worker, for the {@link spawnWorker} that started it. */
export function serveActor(factory: () => AnyActor): void {
  const scope = globalThis as unknown as Omit<WebWorker, 'terminate'> & { close(): void };
  serve('DedicatedWorkerGlobalScope' in globalThis ? portOf(scope) : undefined, factory);
  // The proxy would wait for good for the answer to a message that is lost, so the worker dies instead.
  scope.addEventListener('messageerror', () => {
    throw new Error('A message could not be read.');
  });
  const close = scope.close.bind(scope);
  scope.close = (): void => {
    scope.postMessage(CLOSING);
    close();
  };
}

function portOf(end: Omit<WebWorker, 'terminate'>): Port {
  return threadPort(
    (data, transferables) => end.postMessage(data, transferables as never),
    (onData) => end.addEventListener('message', (event) => onData((event as MessageEvent).data)),
  );
}

function threadOf(worker: WebWorker): Thread {
  const port = portOf(worker);
  return {
    ...port,
    onDeath: (died) => {
      // A Web Worker outlives an uncaught error, but its state is as doubtful as in Node.
      worker.addEventListener('error', (event) => {
        (event as ErrorEvent).preventDefault();
        died((event as Partial<ErrorEvent>).message ?? 'Its script could not be loaded.');
      });
      worker.addEventListener('messageerror', () => died('A message could not be read.'));
      port.listen((data) => data === CLOSING && died('It called close().'));
    },
    kill: () => worker.terminate(),
  };
}
