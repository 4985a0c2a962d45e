/*
 * All that the library takes from its host and cannot predict: clocks, timers, tasks and randomness.
 * It all comes from one `Env`, so that the simulator can replace it and replay a run from a seed.
 *
 * A test may install or remove a fake clock at any moment. The host's clocks and timers follow that
 * fake. Its microtasks and macrotasks ignore it, so that mail and sockets keep moving.
 */
import type { Cancel } from './sink.js';

export interface Env {
  /** Milliseconds on a clock that never jumps, and that may stand still while the machine sleeps. */
  now(): number;
  /** Milliseconds since 1970. */
  wallTime(): number;
  /** Stands for the clock that timers run on. It changes when a test swaps that clock. */
  clock(): unknown;
  /** @param isBackground - True if the timer must not keep the process alive. */
  startTimer(delay: number, task: () => void, isBackground?: boolean): Cancel;
  startTicker(period: number, task: () => void, isBackground?: boolean): Cancel;
  microtask(task: () => void): void;
  macrotask(task: () => void): void;
  /** From 0 up to 1, for jitter and choices. */
  random(): number;
  /** Bytes that no one can guess, for secrets and names. */
  randomBytes(length: number): Uint8Array;
}

interface Immediates {
  readonly setImmediate?: (task: () => void) => unknown;
}

interface Globals extends Immediates {
  readonly process?: { getBuiltinModule?(name: string): unknown };
}

/** A built-in module, from Node 20.16 on. An import of one would break a page's bundler. */
export function nodeModule<Module>(name: string): Module | undefined {
  return (globalThis as Globals).process?.getBuiltinModule?.(name) as Module | undefined;
}

// A fake that is installed at import would never run a task once it is removed. The fakes of sinon,
// jest and vitest carry their `clock`, and others have another name.
const immediate = [nodeModule<Immediates>('timers'), globalThis as Globals]
  .map((timers) => timers?.setImmediate)
  .find((candidate) => candidate?.name === 'setImmediate' && !('clock' in candidate));

const resolved = /* @__PURE__ */ Promise.resolve();

function postTask(task: () => void): void {
  // React Native and some edge runtimes have no message channels.
  if (typeof MessageChannel !== 'function') return void setTimeout(task);
  const { port1, port2 } = new MessageChannel();
  port1.onmessage = (): void => {
    port1.close();
    task();
  };
  port2.postMessage(0);
}

function startHostTimer(
  repeats: boolean,
  delay: number,
  task: () => void,
  isBackground?: boolean,
): Cancel {
  const start = setTimeout;
  const clear = repeats ? clearInterval : clearTimeout;
  let isPending = true;
  const timer = (repeats ? setInterval : setTimeout)(() => {
    if (!isPending) return;
    isPending = repeats;
    task();
  }, delay);
  if (isBackground) timer.unref?.();
  return () => {
    if (!isPending) return;
    isPending = false;
    // One clock cannot clear another's timer, and calling a removed fake corrupts that of `node:test`.
    // A spy replaces only one of the two functions, and leaves the clock as it is.
    if (repeats || start === setTimeout || clear === clearTimeout) clear(timer);
    else timer.unref?.();
  };
}

let env: Env = {
  now: () => performance.now(),
  wallTime: () => Date.now(),
  clock: () => setTimeout,
  startTimer: (...timer) => startHostTimer(false, ...timer),
  startTicker: (...timer) => startHostTimer(true, ...timer),
  // In Node a promise is cheaper than `queueMicrotask`.
  microtask: (task) => void resolved.then(task),
  macrotask: (task) => void (immediate ?? postTask)(task),
  random: () => Math.random(),
  randomBytes: (length) => crypto.getRandomValues(new Uint8Array(length)),
};

/** Gives this copy of the library another host. Call it before anything else of that copy. */
export function useEnv(replacement: Env): void {
  env = replacement;
}

export const now = (): number => env.now();
export const wallTime = (): number => env.wallTime();
export const random = (): number => env.random();
export const randomBytes = (length: number): Uint8Array => env.randomBytes(length);
export const microtask = (task: () => void): void => env.microtask(task);

/** Runs `task` once the event loop has turned. Unlike a timer, a hidden tab does not delay it. */
export const macrotask = (task: () => void): void => env.macrotask(task);

/** Runs `task` after `delay`. Cancelling works even if the clock was swapped in between. */
export const startTimer: Env['startTimer'] = (...timer) => env.startTimer(...timer);

/** Runs `task` every `period`. */
export const startTicker: Env['startTicker'] = (...timer) => env.startTicker(...timer);

/**
 * Notes the present clock. The result says whether a test has swapped it since, in which case its
 * times mean nothing any more and its timers may never fire.
 */
export function markClock(): () => boolean {
  const clock = env.clock();
  return () => env.clock() !== clock;
}

const sharing: (() => void)[] = [];

/** As `macrotask`, but the tasks of one turn share one, so what they send shares a write. None may throw. */
export function sharedMacrotask(task: () => void): void {
  if (sharing.push(task) === 1) macrotask(() => sharing.splice(0).forEach((one) => one()));
}
