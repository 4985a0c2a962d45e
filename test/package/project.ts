import { execFile } from 'node:child_process';
import { mkdir, mkdtemp, readFile, realpath, rm, symlink, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { transform } from 'esbuild';

export const CHECKOUT = fileURLToPath(new URL('../..', import.meta.url));

/** Long enough for an install and a build on a loaded machine. */
export const SLOW = 600_000;

/** Runs a program to its end and gives what it printed. A failure carries all of its output. */
export function run(cwd: string, program: string, ...args: string[]) {
  // Nothing may lead back to the checkout: neither its modules nor, in a git hook, its repository.
  const inherited = Object.entries(process.env).filter(([name]) => !/^(GIT_|NODE_PATH)/.test(name));
  const env = { ...Object.fromEntries(inherited), FORCE_COLOR: '0' };
  return new Promise<string>((resolve, reject) => {
    execFile(program, args, { cwd, env, timeout: SLOW }, (error, stdout) => {
      if (error) reject(new Error(error.message + stdout));
      else resolve(stdout.trim());
    });
  });
}

export const node = (cwd: string, ...args: string[]) => run(cwd, process.execPath, ...args);

/** An empty folder outside the checkout. */
export async function scratchFolder() {
  const path = await realpath(await mkdtemp(join(tmpdir(), 'actorwire-')));
  return { path, remove: () => rm(path, { recursive: true, force: true }) };
}

/** Makes `folder` a project that depends on `sources` and nothing else. */
export async function installInto(folder: string, ...sources: string[]) {
  await writeFile(join(folder, 'package.json'), '{ "private": true, "type": "module" }');
  await run(folder, 'npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', ...sources);
}

/** Runs the README's first example in `folder`, and gives what it printed. */
export async function runReadmeExample(folder: string, how: 'import' | 'require') {
  const readme = await readFile(join(CHECKOUT, 'README.md'), 'utf8');
  const { code } = await transform(/^```ts\n([^]*?)^```/m.exec(readme)![1]!, { loader: 'ts' });
  const required = code.replace(/^import (?:\* as )?(.+) from (.+);/gm, 'const $1 = require($2);');
  // The example's driver is kept in a folder below, so that the project still has only the package.
  const below = await mkdtemp(join(folder, 'example-'));
  await mkdir(join(below, 'node_modules'));
  await symlink(join(CHECKOUT, 'node_modules/libsql'), join(below, 'node_modules/libsql'));
  const file = how === 'import' ? 'example.mjs' : 'example.cjs';
  await writeFile(join(below, file), how === 'import' ? code : `(async () => {${required}})();`);
  return node(below, file);
}

export const README_OUTPUT = "[]\n[ { id: 1, item: 'valve' } ]\n70";
