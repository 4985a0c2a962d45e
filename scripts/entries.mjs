import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('..', import.meta.url));
export const manifest = JSON.parse(readFileSync(`${ROOT}package.json`, 'utf8'));

/** The public entries, as the `exports` map lists them. */
export const ENTRIES = Object.entries(manifest.exports)
  .filter(([, target]) => target.import)
  .map(([subpath, target]) => {
    const file = /^\.\/dist\/esm\/(.+)\.js$/.exec(target.import.default)[1];
    return {
      specifier: manifest.name + subpath.slice(1),
      file,
      source: `src/${file}.ts`,
      types: target.import.types,
      runsInBrowsers: 'browser' in target.import,
    };
  });
