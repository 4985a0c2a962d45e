import type { Snippet } from '../backstage/snippets.js';
import { byId, h } from './dom.js';

const TOKEN =
  /(\/\/.*|\/\*\*.*|'[^'\n]*'|`[^`]*`|\b(?:await|class|const|else|export|for|function|if|let|new|of|readonly|return|this)\b|\b\d[\d_]*\b)/;

/** Puts the source of each panel behind it. */
export async function showCode(): Promise<void> {
  const snippets: Snippet[] = await (await fetch('/snippets.json')).json();
  for (const { panel, file, code } of snippets) {
    const block = h('pre', { tabIndex: 0 }, h('code', {}, ...highlight(code)));
    byId(`code-${panel}`).append(h('figure', {}, h('figcaption', {}, `playground/${file}`), block));
  }
}

function highlight(code: string): (Node | string)[] {
  // Splitting on a group leaves the tokens at the odd places.
  return code
    .split(TOKEN)
    .map((text, index) => (index % 2 === 0 ? text : h('span', { className: kindOf(text) }, text)));
}

function kindOf(token: string): string {
  if (token.startsWith('/')) return 'comment';
  return /^[a-z]/.test(token) ? 'keyword' : 'literal';
}
