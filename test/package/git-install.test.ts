import { cp, mkdir } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import {
  CHECKOUT,
  installInto,
  README_OUTPUT,
  run,
  runReadmeExample,
  scratchFolder,
  SLOW,
} from './project.js';

const UNTRACKED = new Set(['.git', 'node_modules', 'dist', 'coverage', 'temp']);

/** A repository of the working tree, which holds uncommitted work and is never shallow. */
async function commitWorkingTree(to: string) {
  const filter = (path: string) => path === CHECKOUT || !UNTRACKED.has(basename(path));
  await cp(CHECKOUT, to, { recursive: true, filter });
  const settings = ['user.name=test', 'user.email=test@example.invalid', 'commit.gpgsign=false'];
  await run(to, 'git', 'init');
  await run(to, 'git', 'add', '.');
  await run(to, 'git', ...settings.flatMap((setting) => ['-c', setting]), 'commit', '-qm', 'All');
}

test("an install from a git URL runs the README's example", { timeout: SLOW }, async () => {
  const { path, remove } = await scratchFolder();
  onTestFinished(remove);
  const [repository, project] = [join(path, 'repository'), join(path, 'project')];
  await commitWorkingTree(repository);
  await mkdir(project);
  await installInto(project, `git+${pathToFileURL(repository)}`);

  expect(await runReadmeExample(project, 'import')).toBe(README_OUTPUT);
  expect(await runReadmeExample(project, 'require')).toBe(README_OUTPUT);
});
