import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { ActorSystem } from 'actorwire';
import type { ActorSystemOptions, ActorwireError, DeadLetter } from 'actorwire';
import type { Observable } from 'rxjs';
import { onTestFinished, vi } from 'vitest';

const realImmediate = setImmediate;

/** A system that records its errors and dead letters, and is shut down after the test. */
export function testSystem(options?: ActorSystemOptions) {
  const system = new ActorSystem(options);
  const errors: ActorwireError[] = [];
  const deadLetters: DeadLetter[] = [];
  system.errors$.subscribe((error) => errors.push(error));
  system.deadLetters$.subscribe((letter) => deadLetters.push(letter));
  onTestFinished(() => {
    vi.useRealTimers();
    return system.shutdown({ timeout: 20 });
  });
  return { system, errors, deadLetters };
}

/** Lets actors do all that they can without time passing. */
export async function settle() {
  // A loaded machine can spend a slice of time on any step, which then waits for the next turn.
  for (let turn = 0; turn < 10; turn++) await new Promise((resolve) => realImmediate(resolve));
}

/** Moves fake time on, with actors settled before and after. */
export async function elapse(time: number) {
  await settle();
  await vi.advanceTimersByTimeAsync(time);
  await settle();
}

/** A promise that the test settles. */
export function gate<T = void>() {
  let open!: (value: T) => void;
  let fail!: (error: unknown) => void;
  const passed = new Promise<T>((resolve, reject) => ([open, fail] = [resolve, reject]));
  return { passed, open, fail };
}

/** Subscribes, and records what comes. */
export function watch<T>(source: Observable<T>) {
  const seen = { values: [] as T[], error: undefined as unknown, completed: false };
  const subscription = source.subscribe({
    next: (value) => seen.values.push(value),
    error: (error) => (seen.error = error),
    complete: () => (seen.completed = true),
  });
  return Object.assign(seen, { cancel: () => subscription.unsubscribe() });
}

/** Runs a TypeScript program, which must exit by itself, and gives the lines that it printed. */
export async function runProgram(file: URL, ...args: string[]) {
  const { stdout, stderr } = await promisify(execFile)(
    process.execPath,
    ['--import', 'tsx', fileURLToPath(file), ...args],
    { timeout: 25_000 },
  );
  if (stderr) throw new Error(stderr);
  return stdout.split('\n').slice(0, -1);
}
