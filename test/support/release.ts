import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { describe, it } from 'vitest';
import * as root from 'actorwire';
import * as entities from 'actorwire/entities';
import * as node from 'actorwire/node';
import * as redis from 'actorwire/redis';

const CHECKOUT = fileURLToPath(new URL('../..', import.meta.url));
const ENTRIES = { root: 'src/index.ts', node: 'src/node.ts', redis: 'src/redis/index.ts' };

/** The entry points of each released commit. */
const RELEASES = {
  '3a3019e': ENTRIES,
  a87b103: { ...ENTRIES, entities: 'src/entities/index.ts' },
};

type Commit = keyof typeof RELEASES;
const COMMITS = Object.keys(RELEASES) as Commit[];

/** The exports of `actorwire` and of its `node`, `redis` and `entities` in the working tree. */
export const today = { ...root, ...node, ...redis, ...entities };

/** A release is given today's types, so a test must use only what the release already had. */
export type Version = typeof today;

const run = (program: string, ...args: string[]) =>
  promisify(execFile)(program, args, { cwd: CHECKOUT });

/** Builds in a draft folder, so that test files which run at once never load half a build. */
async function buildRelease(commit: Commit, folder: string) {
  await mkdir(join(CHECKOUT, 'temp'), { recursive: true });
  const draft = await mkdtemp(`${folder}-draft-`);
  try {
    await run('git', 'archive', '-o', join(draft, 'source.tar'), commit, 'src');
    await run('tar', '-xf', join(draft, 'source.tar'), '-C', draft);
    await build({
      absWorkingDir: draft,
      entryPoints: RELEASES[commit],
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
    await rename(join(draft, 'dist'), folder).catch((error: unknown) => {
      if (!existsSync(folder)) throw error;
    });
  } finally {
    await rm(draft, { recursive: true });
  }
}

/** Gives the exports of a released commit, or nothing where git does not have that commit. */
async function loadRelease(commit: Commit): Promise<Version | undefined> {
  const folder = join(CHECKOUT, 'temp', `release-${commit}`);
  if (!existsSync(folder)) {
    const hasCommit = await run('git', 'cat-file', '-e', `${commit}:src`).catch(() => false);
    if (!hasCommit) return undefined;
    await buildRelease(commit, folder);
  }
  const load = (name: string) => import(pathToFileURL(join(folder, `${name}.js`)).href);
  return Object.assign({}, ...(await Promise.all(Object.keys(RELEASES[commit]).map(load))));
}

const releases = new Map<Commit, Version | undefined>();
for (const commit of COMMITS) releases.set(commit, await loadRelease(commit));

type Suite = (release: Version) => void;

/**
 * A suite that runs against one released commit. No install can give a shallow clone or an unpacked
 * archive its history, so there the suite is skipped even under `ACTORWIRE_NO_SKIPS`.
 */
export function describeWithRelease(name: string, suite: Suite, commit: Commit = '3a3019e') {
  const release = releases.get(commit);
  const title = `${name} (${commit})`;
  if (release) return void describe(title, () => suite(release));
  const reason = `needs git history, back to commit ${commit}`;
  process.stderr.write(`Skipped: "${name}" ${reason}.\n`);
  it(title, ({ skip }) => skip(reason));
}

export function describeWithEachRelease(name: string, suite: Suite) {
  for (const commit of COMMITS) describeWithRelease(name, suite, commit);
}
