import { nodeResolve } from '@rollup/plugin-node-resolve';
import terser from '@rollup/plugin-terser';
import { dts } from 'rollup-plugin-dts';
import { ENTRIES, manifest } from './scripts/entries.mjs';
import {
  browserVariants,
  builtInspectorPage,
  englishOnly,
  nativeWebSocket,
  markTypeExports,
  recordValues,
  transpile,
} from './scripts/rollup-plugins.mjs';

const PACKAGES = Object.keys({ ...manifest.dependencies, ...manifest.peerDependencies });
const isExternal = (id) =>
  id.startsWith('node:') || PACKAGES.some((name) => `${id}/`.startsWith(`${name}/`));
const inputOf = (entries) => Object.fromEntries(entries.map(({ file, source }) => [file, source]));

const shared = {
  // No `import 'ws'` is left behind by a module whose bindings are unused.
  treeshake: { moduleSideEffects: false },
  onwarn({ code, message, id, ids = [id] }) {
    if (code === 'UNRESOLVED_IMPORT') throw new Error(message);
    if (!ids.every((path) => path?.includes('node_modules'))) console.error(message);
  },
};

/** One file for each source file, so that entries share their classes and bundlers drop the rest. */
const modules = (dir, format, extension) => ({
  dir,
  format,
  preserveModules: true,
  preserveModulesRoot: 'src',
  // npm packs no folder that is named node_modules.
  entryFileNames: ({ name }) => name.replace(/.*node_modules/, 'vendor') + extension,
  generatedCode: 'es2015',
  interop: 'auto',
  sourcemap: true,
  sourcemapExcludeSources: true,
});

const declarations = (extension) => ({
  dir: 'dist/types',
  entryFileNames: `[name]${extension}`,
  chunkFileNames: `shared/[name]${extension}`,
  minifyInternalExports: false,
  // Users should not have to add to their `lib` or `types` for what the declarations use.
  banner: ({ imports }) =>
    '/// <reference lib="es2022" />\n/// <reference lib="esnext.disposable" />' +
    (imports.some((id) => id.startsWith('node:')) ? '\n/// <reference types="node" />' : ''),
});

const resolveForBrowser = () =>
  nodeResolve({ browser: true, exportConditions: ['es2015'], extensions: ['.js', '.ts'] });

export default [
  {
    ...shared,
    input: inputOf(ENTRIES),
    external: isExternal,
    plugins: [
      builtInspectorPage(),
      nodeResolve({ extensions: ['.ts'] }),
      transpile(),
      recordValues(),
    ],
    output: [modules('dist/esm', 'es', '.js'), modules('dist/cjs', 'cjs', '.cjs')],
  },
  {
    ...shared,
    input: inputOf(ENTRIES.filter((entry) => entry.runsInBrowsers)),
    external: (id) => id !== 'isomorphic-ws' && isExternal(id),
    plugins: [nativeWebSocket(), browserVariants(), resolveForBrowser(), transpile()],
    output: [modules('dist/browser', 'es', '.js')],
  },
  {
    ...shared,
    input: 'src/script.ts',
    plugins: [englishOnly(), browserVariants(), resolveForBrowser(), transpile()],
    output: [
      {
        file: 'dist/actorwire.min.js',
        format: 'iife',
        name: 'actorwire',
        generatedCode: 'es2015',
        banner: `/*! actorwire ${manifest.version} (MIT), with zod (MIT), RxJS (Apache-2.0) and isomorphic-ws (MIT) */`,
        sourcemap: true,
        // Compressing doubles the time and saves little. ASCII, as a bare page may declare no charset.
        plugins: [terser({ compress: false, format: { ascii_only: true } })],
      },
    ],
  },
  {
    ...shared,
    input: inputOf(ENTRIES),
    external: isExternal,
    plugins: [
      dts({ tsconfig: 'tsconfig.json', compilerOptions: { noCheck: true } }),
      markTypeExports(),
    ],
    output: [declarations('.d.ts'), declarations('.d.cts')],
  },
];
