import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';

const SOURCE = new URL('../../src/', import.meta.url);
const DECLARATION = /^ *(?:export )?(?:abstract )?class (\w+)/gm;

// A stack trace or a heap snapshot names a class, and not its file.
test('no two classes share a name', () => {
  const filesOf = new Map<string, string[]>();
  for (const file of readdirSync(SOURCE, { recursive: true, encoding: 'utf8' })) {
    if (!file.endsWith('.ts')) continue;
    for (const [, name] of readFileSync(new URL(file, SOURCE), 'utf8').matchAll(DECLARATION))
      filesOf.set(name!, [...(filesOf.get(name!) ?? []), file]);
  }
  expect(filesOf.size).toBeGreaterThan(100);
  expect([...filesOf].filter(([, files]) => files.length > 1)).toEqual([]);
});
