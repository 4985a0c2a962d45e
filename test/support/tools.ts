import { accessSync, constants } from 'node:fs';
import { delimiter, join } from 'node:path';

function isExecutable(path: string) {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

/** Every executable on PATH with one of these names, in order. */
export function onPath(...names: string[]) {
  const folders = (process.env.PATH ?? '').split(delimiter);
  return names.flatMap((name) => folders.map((folder) => join(folder, name))).filter(isExecutable);
}

/**
 * Passes on the path of a tool that a suite needs. If it is missing, says what is skipped and how to
 * get it, or throws where skips are forbidden.
 */
export function needTool(path: string | undefined, suite: string, install: string) {
  if (path) return path;
  const message = `${suite} needs a tool that is not on PATH. Get it with: ${install}`;
  if (process.env.ACTORWIRE_NO_SKIPS) throw new Error(message);
  process.stderr.write(`Skipped: ${message}\n`);
  return undefined;
}
