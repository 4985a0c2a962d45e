import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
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

/** Bundles the inspector's page now, and puts the result in the place of the code that does so. */
export function builtInspectorPage() {
  return {
    name: 'built-inspector-page',
    async load(id) {
      if (!/[\\/]src[\\/]inspector[\\/]page-files\.ts$/.test(id)) return null;
      const { tsImport } = await import('tsx/esm/api');
      const { pageFiles } = await tsImport(pathToFileURL(id).href, import.meta.url);
      return `export const pageFiles = async () => (${JSON.stringify(await pageFiles())});`;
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

const valuesOfEntry = new Map();

/** Notes what each entry exports at run time, for {@link markTypeExports} in a later build. */
export function recordValues() {
  return {
    name: 'record-values',
    generateBundle(_options, bundle) {
      for (const { isEntry, name, exports } of Object.values(bundle)) {
        if (isEntry) valuesOfEntry.set(name, new Set(exports));
      }
    },
  };
}

/** The declaration bundler makes a value of a class that is exported as a type. This undoes it. */
export function markTypeExports() {
  return {
    name: 'mark-type-exports',
    generateBundle(_options, bundle) {
      for (const chunk of Object.values(bundle).filter(({ isEntry }) => isEntry)) {
        const values = valuesOfEntry.get(chunk.name);
        const mark = (item) => (values.has(item.split(' ').at(-1)) ? item : `type ${item}`);
        chunk.code = chunk.code.replace(/(?<=^export \{ ).+(?= \})/gm, (list) =>
          list.split(', ').map(mark).join(', '),
        );
      }
    },
  };
}

/** isomorphic-ws looks for prefixed WebSockets of browsers that could not run this build anyway. */
export function nativeWebSocket() {
  return {
    name: 'native-web-socket',
    load: (id) =>
      /[\\/]isomorphic-ws[\\/]browser\.js$/.test(id)
        ? 'export default globalThis.WebSocket;'
        : null,
  };
}

/** Takes `name.browser.ts` for `name.ts`, where there is one. */
export function browserVariants() {
  return {
    name: 'browser-variants',
    resolveId(source, importer) {
      if (!importer || !source.startsWith('.')) return null;
      const variant = resolve(dirname(importer), source.replace(/(\.js)?$/, '.browser.ts'));
      return existsSync(variant) ? variant : null;
    },
  };
}
