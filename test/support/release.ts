import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { describe, it } from 'vitest';
import * as root from 'actorwire';
import * as node from 'actorwire/node';
import * as redis from 'actorwire/redis';

const COMMIT = '3a3019e';
const CHECKOUT = fileURLToPath(new URL('../..', import.meta.url));
const BUILD = join(CHECKOUT, 'temp', `release-${COMMIT}`);
const ENTRIES = { root: 'src/index.ts', node: 'src/node.ts', redis: 'src/redis/index.ts' };

/** The exports of `actorwire`, `actorwire/node` and `actorwire/redis` in the working tree. */
export const today = { ...root, ...node, ...redis };

/** The release is given today's types, so a test must use only what the release already had. */
export type Version = typeof today;

const run = (program: string, ...args: string[]) =>
  promisify(execFile)(program, args, { cwd: CHECKOUT });

/** Builds in a draft folder, so that test files which run at once never load half a build. */
async function buildRelease() {
  await mkdir(join(CHECKOUT, 'temp'), { recursive: true });
  const draft = await mkdtemp(`${BUILD}-draft-`);
  try {
    await run('git', 'archive', '-o', join(draft, 'source.tar'), COMMIT, 'src');
    await run('tar', '-xf', join(draft, 'source.tar'), '-C', draft);
    await build({
      absWorkingDir: draft,
      entryPoints: ENTRIES,
      outdir: 'dist',
      bundle: true,
      splitting: true,
      packages: 'external',
      format: 'esm',
      platform: 'node',
      target: 'es2022',
      // Today's tsconfig.json must have no say in how the release is built.
      tsconfigRaw: { compilerOptions: { verbatimModuleSyntax: true } },
    });
    await rename(join(draft, 'dist'), BUILD).catch((error: unknown) => {
      if (!existsSync(BUILD)) throw error;
    });
  } finally {
    await rm(draft, { recursive: true });
  }
}

/** Gives the exports of the released commit, or nothing where git does not have that commit. */
async function loadRelease(): Promise<Version | undefined> {
  if (!existsSync(BUILD)) {
    const hasCommit = await run('git', 'cat-file', '-e', `${COMMIT}:src`).catch(() => false);
    if (!hasCommit) return undefined;
    await buildRelease();
  }
  const load = (name: string) => import(pathToFileURL(join(BUILD, `${name}.js`)).href);
  return Object.assign({}, ...(await Promise.all(Object.keys(ENTRIES).map(load))));
}

const release = await loadRelease();

/**
 * A suite that runs against the released commit. No install can give a shallow clone or an unpacked
 * archive its history, so there the suite is skipped even under `ACTORWIRE_NO_SKIPS`.
 */
export function describeWithRelease(name: string, suite: (release: Version) => void) {
  if (release) return void describe(name, () => suite(release));
  const reason = `needs git history, back to commit ${COMMIT}`;
  process.stderr.write(`Skipped: "${name}" ${reason}.\n`);
  it(name, ({ skip }) => skip(reason));
}
