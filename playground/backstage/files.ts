import { readFile } from 'node:fs/promises';
import type { RequestListener } from 'node:http';
import { basename, extname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { readSnippets } from './snippets.js';

type Files = ReadonlyMap<string, string | Uint8Array>;

const TYPES: Record<string, string> = {
  '.html': 'text/html; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.svg': 'image/svg+xml',
  '.json': 'application/json',
  '.map': 'application/json',
};

const inPage = (name: string): string => fileURLToPath(new URL(`../page/${name}`, import.meta.url));

/** Everything that the page loads, by path. */
export async function buildFiles(): Promise<Files> {
  const { outputFiles } = await build({
    entryPoints: ['main.ts', 'worker.ts', 'styles/page.css'].map(inPage),
    entryNames: '[name]',
    outdir: inPage('.'),
    write: false,
    bundle: true,
    format: 'esm',
    target: 'es2022',
    sourcemap: true,
    // Without tsconfig.json's paths, 'actorwire' is the browser build in dist/, as for any user.
    tsconfigRaw: {},
  });
  return new Map<string, string | Uint8Array>([
    ...outputFiles.map(({ path, contents }) => [`/${basename(path)}`, contents] as const),
    ['/index.html', await readFile(inPage('index.html'))],
    ['/icon.svg', await readFile(inPage('../../src/inspector/page/icon.svg'))],
    ['/snippets.json', JSON.stringify(await readSnippets())],
  ]);
}

export function serveFiles(files: Files): RequestListener {
  return ({ url = '/' }, response) => {
    const path = url.replace(/\?.*/, '').replace(/^\/$/, '/index.html');
    const file = files.get(path);
    if (file === undefined) return void response.writeHead(404).end('Not found');
    response.writeHead(200, {
      'content-type': TYPES[extname(path)],
      'cache-control': 'no-store',
    });
    response.end(file);
  };
}
