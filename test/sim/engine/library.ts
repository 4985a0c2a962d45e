/*
 * The library keeps state in its modules, as each real process has its own. So it is bundled once into
 * a function, and every host calls that for a fresh copy. RxJS, zod, ws and Node's modules are shared.
 */
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { compileFunction } from 'node:vm';
import { buildSync } from 'esbuild';
import { Host, type Cancel } from './host.js';

export type PageLibrary = typeof import('./page-entries.js');
export type NodeLibrary = typeof import('./node-entries.js');

const require = createRequire(import.meta.url);

/** Bundles a module. The result runs it anew, with the given values in place of those globals. */
function bundle<Exports>(path: string, globals: string[], external: string[]) {
  const { outputFiles } = buildSync({
    entryPoints: [path],
    bundle: true,
    write: false,
    format: 'cjs',
    platform: 'node',
    target: 'node20',
    tsconfig: fileURLToPath(new URL('../../../tsconfig.json', import.meta.url)),
    external,
  });
  const run = compileFunction(outputFiles[0]!.text, ['module', 'exports', 'require', ...globals], {
    filename: `${path}.bundle`,
  });
  return (load: (name: string) => unknown, values: unknown[]): Exports => {
    const module = { exports: {} };
    run(module, module.exports, load, ...values);
    return module.exports as Exports;
  };
}

// The real ws reads and writes the server's frames. Its one timer, for closing, runs on virtual time.
const ws = bundle(
  require.resolve('ws'),
  ['setTimeout', 'clearTimeout'],
  ['bufferutil', 'utf-8-validate'],
)(require, [
  (task: () => void, delay: number) => Host.current.env.startTimer(delay, task),
  (cancel?: Cancel) => cancel?.(),
]);

const shared = new Map([
  ['ws', ws],
  ['isomorphic-ws', ws],
]);

function loadShared(name: string): unknown {
  if (!shared.has(name)) shared.set(name, require(name));
  return shared.get(name);
}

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

function copier<Library extends PageLibrary>(file: string) {
  const copy = bundle<Library>(
    fileURLToPath(new URL(file, import.meta.url)),
    ['globalThis', 'console', 'WeakRef', 'FinalizationRegistry'],
    ['rxjs', 'zod', 'ws', 'isomorphic-ws'],
  );
  /** @param log - Gets what the library writes to the console. */
  return (host: Host, log: (...values: unknown[]) => void): Library => {
    const { window } = host;
    const globals = Object.create(globalThis, {
      addEventListener: { value: window.addEventListener.bind(window) },
      removeEventListener: { value: window.removeEventListener.bind(window) },
    });
    const library = copy(loadShared, [globals, { error: log, warn: log }, StrongRef, IdleRegistry]);
    library.useEnv(host.env);
    return library;
  };
}

export const copyForPage = copier<PageLibrary>('page-entries.ts');
export const copyForNode = copier<NodeLibrary>('node-entries.ts');
