// Runs the test that docs/messages.md shows, on the samples of that page.
import { readFileSync } from 'node:fs';
import * as actorwire from 'actorwire';
import * as entities from 'actorwire/entities';
import { transformSync } from 'esbuild';
import * as vitest from 'vitest';
import * as z from 'zod';

const manual = readFileSync('docs/messages.md', 'utf8');
const modules: Record<string, unknown> = {
  actorwire,
  'actorwire/entities': entities,
  vitest,
  zod: z,
};

function load(path: string) {
  if (path in modules) return modules[path];
  const [, source] = new RegExp(`^// ${path.slice(2, -3)}\\.ts\n([^]*?)^\`\`\``, 'm').exec(manual)!;
  const module = { exports: {} };
  const { code } = transformSync(source!, { loader: 'ts', format: 'cjs' });
  new Function('module', 'require', code)(module, load);
  return (modules[path] = module.exports);
}

load('./shop.test.js');
