// Taken at import, so that a test's fake timers cannot stall mailboxes and sockets.
const immediate = /* @__PURE__ */ Reflect.get(globalThis, 'setImmediate') as
  ((task: () => void) => unknown) | undefined;

const resolved = /* @__PURE__ */ Promise.resolve();

/** Runs `task` in a microtask. In Node this is cheaper than `queueMicrotask`. */
export function microtask(task: () => void): void {
  void resolved.then(task);
}

/** Runs `task` once the event loop has turned. Unlike a timer, a hidden tab does not delay it. */
export function macrotask(task: () => void): void {
  if (immediate) {
    immediate(task);
    return;
  }
  const { port1, port2 } = new MessageChannel();
  port1.onmessage = (): void => {
    port1.close();
    task();
  };
  port2.postMessage(0);
}
