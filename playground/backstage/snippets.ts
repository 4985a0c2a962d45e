import { readdir, readFile } from 'node:fs/promises';
import { sep } from 'node:path';

/** A piece of the playground's own source, shown behind a panel. */
export interface Snippet {
  readonly panel: string;
  readonly file: string;
  readonly code: string;
}

const ROOT = new URL('../', import.meta.url);
/** Snippets are shown in the order of their folders here. */
const FOLDERS = ['plant/', 'desk/', 'backstage/', 'page/'];
const REGION = /^( *)\/\/ #region (\w+)\r?\n([^]*?)\r?\n *\/\/ #endregion/gm;

/** Cuts every marked region out of the files that are running, so that none can go stale. */
export async function readSnippets(): Promise<Snippet[]> {
  const names = await readdir(ROOT, { recursive: true });
  const files = names.filter((name) => name.endsWith('.ts')).map((n) => n.replaceAll(sep, '/'));
  const rank = (file: string): number => FOLDERS.findIndex((folder) => file.startsWith(folder));
  files.sort((a, b) => rank(a) - rank(b) || a.localeCompare(b));
  const snippets = [];
  for (const file of files) {
    const source = await readFile(new URL(file, ROOT), 'utf8');
    for (const [, indent, panel = '', code = ''] of source.matchAll(REGION)) {
      snippets.push({ panel, file, code: code.replace(new RegExp(`^${indent}`, 'gm'), '') });
    }
  }
  return snippets;
}
