import ts from 'typescript';

const compilerOptions = {
  target: ts.ScriptTarget.ES2022,
  module: ts.ModuleKind.ESNext,
  verbatimModuleSyntax: true,
  sourceMap: true,
};
const transpiled = new Map();

/** Strips types, once for all formats. `npm run typecheck` checks them. */
export function transpile() {
  return {
    name: 'transpile',
    transform(source, fileName) {
      if (!fileName.endsWith('.ts')) return null;
      if (transpiled.get(fileName)?.source !== source) {
        const output = ts.transpileModule(source, { fileName, compilerOptions });
        transpiled.set(fileName, { source, code: output.outputText, map: output.sourceMapText });
      }
      const { code, map } = transpiled.get(fileName);
      return { code, map };
    },
  };
}

/** Leaves out zod's translations, which weigh more than the rest of it. */
export function englishOnly() {
  return {
    name: 'english-only',
    load: (id) =>
      /[\\/]zod[\\/]v4[\\/]locales[\\/]index\.js$/.test(id)
        ? "export { default as en } from './en.js';"
        : null,
  };
}
