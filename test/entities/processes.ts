import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, mkdtemp, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { afterAll, beforeAll, onTestFinished } from 'vitest';

/** Bundles a program of `fixtures/` for the tests of one file, which run it in processes of its own. */
export function useProgram<Options>(program: string) {
  let folder: string;

  // A bundle starts several times faster than the sources do. It must lie where it can find packages.
  beforeAll(async () => {
    const temp = fileURLToPath(new URL('../../temp', import.meta.url));
    await mkdir(temp, { recursive: true });
    folder = await mkdtemp(join(temp, `${program}-`));
    await build({
      entryPoints: [fileURLToPath(new URL(`fixtures/${program}.ts`, import.meta.url))],
      outdir: folder,
      bundle: true,
      splitting: true,
      platform: 'node',
      format: 'esm',
      target: 'node20',
      external: ['libsql', 'pg', 'redis', 'ws', 'isomorphic-ws'],
    });
  });
  afterAll(() => rm(folder, { recursive: true }));

  async function startNode(options: Options) {
    const child = fork(join(folder, `${program}.js`), [JSON.stringify(options)], { execArgv: [] });
    onTestFinished(() => void child.kill('SIGKILL'));
    const exited = once(child, 'exit');
    await Promise.race([
      once(child, 'message'),
      exited.then(() => Promise.reject(new Error('The node ended.'))),
    ]);
    return { child, exited, kill: () => (child.kill('SIGKILL'), exited) };
  }

  return { startNode, pathOf: (file: string) => join(folder, file) };
}
