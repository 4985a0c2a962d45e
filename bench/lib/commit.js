import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));

const run = (cwd, program, ...args) =>
  execFileSync(program, args, { cwd, encoding: 'utf8', stdio: ['ignore', 'pipe', 2] }).trim();

/**
 * Builds a commit in temp/, with its own Rollup configuration, and copies today's rows into it. A
 * package can import itself by name, so in that copy `actorwire` is the commit's build.
 */
export function buildCommit(revision) {
  const name = run(ROOT, 'git', 'rev-parse', '--short', '--verify', `${revision}^{commit}`);
  const checkout = join(ROOT, 'temp', `bench-${name}`);
  const stamp = join(checkout, 'built');
  if (!existsSync(stamp)) {
    console.error(`Building ${name}`);
    mkdirSync(checkout, { recursive: true });
    run(ROOT, 'git', 'archive', '-o', join(checkout, 'source.tar'), name, '.', ':!test', ':!bench');
    run(checkout, 'tar', '-xf', 'source.tar');
    run(checkout, join(ROOT, 'node_modules/.bin/rollup'), '--config', '--silent');
    writeFileSync(stamp, '');
  }
  const copy = join(checkout, 'bench');
  rmSync(copy, { recursive: true, force: true });
  for (const part of ['channels', 'lib', 'rows']) {
    cpSync(join(ROOT, 'bench', part), join(copy, part), { recursive: true });
  }
  symlinkSync(join(ROOT, 'bench/node_modules'), join(copy, 'node_modules'));
  return { name, folder: pathToFileURL(`${copy}/`) };
}
