// Bundles what a page ships, for the size check and the benchmark alike.
import { gzipSync } from 'node:zlib';
import { build } from 'esbuild';

/** What a page with `zod/mini` should weigh at most, gzipped. */
export const TARGET_BYTES = 25_000;

/** The page is over its target. The size check fails above this, so that it grows no further. */
export const MAX_BYTES = 26_500;

/** A page that watches a list, with a small contract. `zod` names the flavour to import. */
export const pageWith = (zod, hasFallback = false) => `
  import * as z from '${zod}';
  import { connect, defineChannel, defineStream${hasFallback ? ', httpFallback' : ''} } from 'actorwire';

  const Machine = z.object({ name: z.string(), celsius: z.number() });
  const plant = defineChannel({
    toServer: z.object({ name: z.string(), target: z.number() }),
    streams: { machines: defineStream({ list: Machine, key: (machine) => machine.name }) },
  });
  const client = connect('/live', plant${hasFallback ? ', { fallback: httpFallback() }' : ''});
  client.stream('machines').latest$.subscribe(console.log);
`;

/** Minifies a program with all that it imports from `folder`, and gives its sizes in bytes. */
export async function weigh(program, folder) {
  const { outputFiles, metafile } = await build({
    stdin: { contents: program, resolveDir: folder },
    absWorkingDir: folder,
    // Without this, the `paths` of tsconfig.json would lead to src/ instead of the build.
    tsconfigRaw: {},
    bundle: true,
    minify: true,
    format: 'esm',
    platform: 'browser',
    target: 'es2022',
    metafile: true,
    write: false,
  });
  const { contents } = outputFiles[0];
  return {
    minified: contents.length,
    gzipped: gzipSync(contents, { level: 9 }).length,
    modules: Object.values(metafile.outputs)[0].inputs,
  };
}
