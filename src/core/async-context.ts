/*
 * Work that waits in a queue would run in the `AsyncLocalStorage` store of whoever woke the queue.
 * Every queue therefore captures its caller's context here, and runs the work in it. Browsers have
 * no such context, so there the work is simply called.
 */
import { nodeModule } from './env.js';

/** A captured async context. Node's `AsyncResource` is one. */
export interface AsyncContext {
  runInAsyncScope<This, Args extends unknown[], Result>(
    work: (this: This, ...args: Args) => Result,
    self?: This,
    ...args: Args
  ): Result;
}

const NO_CONTEXT: AsyncContext = {
  runInAsyncScope: (work, self, ...args) => work.apply(self as never, args),
};

const Resource = nodeModule<{ AsyncResource: new (type: string) => AsyncContext }>(
  'async_hooks',
)?.AsyncResource;

const atImport = /* @__PURE__ */ captureContext();

/** The context of the code that is running now. */
export function captureContext(): AsyncContext {
  return Resource ? new Resource('actorwire') : NO_CONTEXT;
}

/**
 * A context that belongs to no caller, for hooks and timers. Each is a fresh copy of the one in
 * which the library was loaded, so that one hook's `enterWith` does not reach another.
 */
export function detachedContext(): AsyncContext {
  return atImport.runInAsyncScope(captureContext);
}
