/*
 * Bundles the page. The package's build calls `pageFiles` once, and replaces this module by one that
 * gives the result. So users need no esbuild, and a bundled server needs no file beside it.
 */
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build, type Plugin } from 'esbuild';

/** By path, below the secret. Each path begins with a slash. */
export type PageFiles = Readonly<Record<string, { readonly type: string; readonly text: string }>>;

const inPage = (name: string): string => fileURLToPath(new URL(`page/${name}`, import.meta.url));

/** Takes `name.browser.ts` for `name.ts`, as the browser build does. */
const browserVariants: Plugin = {
  name: 'browser-variants',
  setup: (plugin) =>
    plugin.onResolve({ filter: /^\..*\.js$/ }, ({ path, resolveDir }) => {
      const variant = join(resolveDir, path.replace(/js$/, 'browser.ts'));
      return existsSync(variant) ? { path: variant } : undefined;
    }),
};

async function bundle(name: string): Promise<string> {
  const { outputFiles } = await build({
    entryPoints: [inPage(name)],
    plugins: [browserVariants],
    banner: {
      js: '/*! actorwire (MIT), with zod (MIT), RxJS (Apache-2.0) and isomorphic-ws (MIT) */',
    },
    write: false,
    bundle: true,
    minify: true,
    format: 'esm',
    target: 'es2022',
  });
  return outputFiles.map(({ text }) => text).join('');
}

export async function pageFiles(): Promise<PageFiles> {
  return {
    '/': { type: 'text/html', text: await readFile(inPage('index.html'), 'utf8') },
    '/icon.svg': { type: 'image/svg+xml', text: await readFile(inPage('icon.svg'), 'utf8') },
    '/page.js': { type: 'text/javascript', text: await bundle('main.ts') },
    '/page.css': { type: 'text/css', text: await bundle('styles/page.css') },
  };
}
