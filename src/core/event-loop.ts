/*
 * Ways to run something later. A test may install or remove a fake clock at any moment. Microtasks
 * and macrotasks ignore that clock, so that mail and sockets keep moving. Timers follow it.
 */
import type { Cancel } from './sink.js';

interface Timers {
  readonly setImmediate?: (task: () => void) => unknown;
}

interface Host extends Timers {
  readonly process?: { getBuiltinModule?(name: string): unknown };
}

/** A built-in module, from Node 20.16 on. An import of one would break a page's bundler. */
export function nodeModule<Module>(name: string): Module | undefined {
  return (globalThis as Host).process?.getBuiltinModule?.(name) as Module | undefined;
}

// A fake that is installed at import would never run a task once it is removed. The fakes of sinon,
// jest and vitest carry their `clock`, and others have another name.
const immediate = [nodeModule<Timers>('timers'), globalThis as Host]
  .map((timers) => timers?.setImmediate)
  .find((candidate) => candidate?.name === 'setImmediate' && !('clock' in candidate));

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

const sharing: (() => void)[] = [];

/** As `macrotask`, but the tasks of one turn share one, so what they send shares a write. None may throw. */
export function sharedMacrotask(task: () => void): void {
  if (sharing.push(task) === 1) macrotask(() => sharing.splice(0).forEach((one) => one()));
}

/** Runs `task` after `delay`. Cancelling works even if the clock was swapped in between. */
export function startTimer(delay: number, task: () => void): Cancel {
  const clear = clearTimeout;
  let isPending = true;
  const timer = setTimeout(() => isPending && ((isPending = false), task()), delay);
  return () => {
    if (!isPending) return;
    isPending = false;
    // One clock cannot clear another's timer, and calling a removed fake corrupts that of `node:test`.
    if (clear === clearTimeout) clear(timer);
    else timer.unref?.();
  };
}
