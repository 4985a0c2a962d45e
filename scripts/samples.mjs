// Type-checks each code block of the manual, or of the given pages, against the built declarations.
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import ts from 'typescript';
import { ROOT } from './entries.mjs';
import { filesIn } from './files.mjs';

const FENCE = /^( *)(`{3,})(\w*).*\n([^]*?)^ *\2 *$/gm;
const EXTENSIONS = { ts: 'ts', typescript: 'ts', tsx: 'tsx', js: 'js', javascript: 'js' };

const OPTIONS = {
  target: ts.ScriptTarget.ES2022,
  module: ts.ModuleKind.NodeNext,
  moduleDetection: ts.ModuleDetectionKind.Force,
  lib: ['lib.es2023.d.ts', 'lib.dom.d.ts'],
  types: ['node'],
  jsx: ts.JsxEmit.ReactJSX,
  // These are the checks that `tsc --init` turns on.
  strict: true,
  exactOptionalPropertyTypes: true,
  noUncheckedIndexedAccess: true,
  noUncheckedSideEffectImports: true,
  verbatimModuleSyntax: true,
  isolatedModules: true,
  declaration: true,
  allowJs: true,
  checkJs: true,
  skipLibCheck: true,
  noEmit: true,
};

/** Each block is padded from above, so that its line numbers are those of the page. */
function blocksOf(page) {
  const text = readFileSync(page, 'utf8');
  return [...text.matchAll(FENCE)].flatMap(({ index, 3: language, 4: code }) => {
    if (!Object.hasOwn(EXTENSIONS, language)) return [];
    const line = text.slice(0, index).split('\n').length;
    const name = /^ *\/\/ ([\w-]+\.(?:tsx?|js))\b/.exec(code)?.[1];
    const file = name ?? `line-${line}.${EXTENSIONS[language]}`;
    return { file, isNamed: Boolean(name), code: '\n'.repeat(line) + code };
  });
}

/** Each block gets a folder, which also holds the named blocks that stand before it. */
function writeSamples(pages, root) {
  const pageOf = new Map();
  for (const page of pages) {
    const named = new Map();
    for (const { file, isNamed, code } of blocksOf(page)) {
      const folder = join(root, String(pageOf.size));
      mkdirSync(folder);
      for (const [name, text] of [...named, [file, code]]) writeFileSync(join(folder, name), text);
      if (isNamed) named.set(file, code);
      pageOf.set(join(folder, file), page);
    }
  }
  return pageOf;
}

function faultsOf(pageOf) {
  const program = ts.createProgram([...pageOf.keys()], OPTIONS);
  return [...pageOf].flatMap(([path, page]) => {
    const file = program.getSourceFile(path);
    return ts.getPreEmitDiagnostics(program, file).map(({ start = 0, messageText }) => {
      const { line } = file.getLineAndCharacterOfPosition(start);
      return `${page}:${line + 1}: ${ts.flattenDiagnosticMessageText(messageText, '\n')}`;
    });
  });
}

const given = process.argv.slice(2).map((page) => resolve(page));
process.chdir(ROOT);
const manual = ['README.md', ...filesIn('docs').filter((path) => path.endsWith('.md'))];

// Inside the package, `actorwire` resolves through its own `exports` map.
mkdirSync('temp', { recursive: true });
const root = mkdtempSync(resolve('temp', 'samples-'));
try {
  const pageOf = writeSamples(given.length > 0 ? given : manual, root);
  const faults = faultsOf(pageOf);
  for (const fault of faults) console.error(fault);
  console.log(`${pageOf.size} samples, ${faults.length} type errors`);
  if (faults.length > 0 || pageOf.size === 0) process.exitCode = 1;
} finally {
  rmSync(root, { recursive: true });
}
