import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

const readJson = (path) => (existsSync(path) ? JSON.parse(readFileSync(path, 'utf8')) : undefined);

function isInstalled(folder) {
  const locked = readJson(join(folder, 'package-lock.json'))?.packages;
  if (!locked) return false;
  return Object.entries(locked).every(([path, { version, optional, link }]) => {
    if (!path.startsWith('node_modules/') || optional) return true;
    const installed = readJson(join(folder, path, 'package.json'));
    return installed && (link || installed.version === version);
  });
}

/** Installs the package in `folder`, unless it already holds all that its lock file names. */
export function install(folder) {
  if (isInstalled(folder)) return;
  console.error(`Installing the dependencies of ${folder}`);
  // Without --ignore-scripts, `prepare` would start a second build inside this one.
  const flags = '--include=dev --no-save --ignore-scripts --no-audit --no-fund';
  // Standard output stays free for `npm pack --json`.
  const { status } = spawnSync(`npm install ${flags}`, {
    cwd: folder,
    shell: true,
    stdio: ['ignore', 2, 2],
  });
  if (status !== 0) process.exit(status ?? 1);
}
