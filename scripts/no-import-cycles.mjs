// An ESLint rule that refuses a relative import which leads back to its own file. Type imports count,
// since a reader has to follow them too.
import { readFileSync, statSync } from 'node:fs';
import { dirname, relative, resolve } from 'node:path';
import ts from 'typescript';

const cache = new Map();

/** The relative imports in a file's text, each with its position and the file that it names. */
function importsIn(file, text) {
  return ts
    .preProcessFile(text)
    .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName, pos }) => ({
      pos,
      target: resolve(dirname(file), fileName.replace(/\.js$/, '.ts')),
    }));
}

function importsOf(file) {
  const changedAt = statSync(file, { throwIfNoEntry: false })?.mtimeMs;
  if (changedAt === undefined) return [];
  if (cache.get(file)?.changedAt !== changedAt) {
    cache.set(file, { changedAt, imports: importsIn(file, readFileSync(file, 'utf8')) });
  }
  return cache.get(file).imports;
}

/** The shortest chain of imports from one file to another, if there is one. */
function chainBetween(from, to) {
  const chains = new Map([[from, [from]]]);
  for (const [file, chain] of chains) {
    if (file === to) return chain;
    for (const { target } of importsOf(file)) {
      if (!chains.has(target)) chains.set(target, [...chain, target]);
    }
  }
}

export const noImportCycles = {
  meta: { type: 'problem', schema: [], messages: { cycle: 'Import cycle: {{chain}}.' } },
  create: (context) => ({
    Program() {
      const { filename, sourceCode } = context;
      for (const { pos, target } of importsIn(filename, sourceCode.text)) {
        const files = chainBetween(target, filename);
        if (!files) continue;
        const chain = [filename, ...files].map((file) => relative(context.cwd, file)).join(' → ');
        context.report({
          loc: sourceCode.getLocFromIndex(pos),
          messageId: 'cycle',
          data: { chain },
        });
      }
    },
  }),
};
