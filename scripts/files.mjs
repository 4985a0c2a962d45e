import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';

/** The paths of all files under `folder`, sorted. None if it does not exist. */
export function filesIn(folder) {
  if (!existsSync(folder)) return [];
  return readdirSync(folder, { withFileTypes: true })
    .flatMap((entry) => {
      const path = join(folder, entry.name);
      return entry.isDirectory() ? filesIn(path) : path;
    })
    .sort();
}
