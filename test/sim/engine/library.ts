/*
 * The library keeps state in its modules, as each real process has its own. A copy of its code for each
 * host would keep V8 from optimising any. So all hosts share one, and its variables are switched with the host.
 */
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { bundle } from './bundle.js';
import { Host, type Cancel } from './host.js';

export type Library = typeof import('./entries.js');

const require = createRequire(import.meta.url);

// The real ws reads and writes the server's frames. Its one timer, for closing, runs on virtual time.
const timers = {
  setTimeout: (task: () => void, delay: number) => Host.current.env.startTimer(delay, task),
  clearTimeout: (cancel?: Cancel) => cancel?.(),
};
const ws = bundle(require.resolve('ws'), timers, ['bufferutil', 'utf-8-validate'], require).exports;

// A run must not depend on when garbage is collected, so nothing is held weakly.
class StrongRef {
  constructor(private readonly target: object) {}
  deref(): object {
    return this.target;
  }
}

class IdleRegistry {
  register(): void {}
  unregister(): void {}
}

function globalsOf(window: EventTarget, log: (...values: unknown[]) => void) {
  return {
    globalThis: Object.create(globalThis, {
      addEventListener: { value: window.addEventListener.bind(window) },
      removeEventListener: { value: window.removeEventListener.bind(window) },
    }),
    console: { error: log, warn: log },
    WeakRef: StrongRef,
    FinalizationRegistry: IdleRegistry,
  };
}

const code = bundle<Library>(
  fileURLToPath(new URL('entries.ts', import.meta.url)),
  globalsOf(new EventTarget(), console.error),
  ['rxjs', 'zod', 'ws', 'isomorphic-ws'],
  (name) => (name === 'ws' || name === 'isomorphic-ws' ? ws : require(name)),
);

/** Use it only on a host that has loaded it. */
export const library = code.exports;

/** The process whose variables the code holds now. */
let active = { values: code.save() };

/** @param log - Gets what the library writes to the console. */
export function loadLibrary(host: Host, log: (...values: unknown[]) => void): void {
  const own = { values: [] as unknown[] };
  host.onEnter = () => {
    if (active === own) return;
    active.values = code.save();
    active = own;
    if (own.values.length > 0) return code.restore(own.values);
    code.reset(globalsOf(host.window, log));
    library.useEnv(host.env);
  };
}
