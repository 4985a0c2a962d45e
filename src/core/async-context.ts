/*
 * Work that waits in a queue would run in the `AsyncLocalStorage` store of whoever woke the queue.
 * Every queue therefore captures its caller's context here, and runs the work in it. Browsers have
 * no such context, so there the work is simply called.
 */

/** A captured async context. Node's `AsyncResource` is one. */
export interface AsyncContext {
  runInAsyncScope<This, Args extends unknown[], Result>(
    work: (this: This, ...args: Args) => Result,
    self?: This,
    ...args: Args
  ): Result;
}

interface Host {
  readonly process?: {
    getBuiltinModule?(name: string): { AsyncResource?: new (type: string) => AsyncContext };
  };
}

const NO_CONTEXT: AsyncContext = {
  runInAsyncScope: (work, self, ...args) => work.apply(self as never, args),
};

// An import of a Node built-in would break the bundlers that build this module for a page.
const Resource = (globalThis as Host).process?.getBuiltinModule?.(
  'node:async_hooks',
)?.AsyncResource;

/** The context of the code that is running now. */
export function captureContext(): AsyncContext {
  return Resource ? new Resource('actorwire') : NO_CONTEXT;
}
