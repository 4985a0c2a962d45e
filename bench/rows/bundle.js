import { fileURLToPath } from 'node:url';
import { gzipSync } from 'node:zlib';

const ENTRIES = {
  actorwire: "export { connect, defineChannel } from 'actorwire';",
  'socket.io-client': "export { io } from 'socket.io-client';",
};

export default {
  name: 'bundle',
  section: 'Browser',
  title: 'Bundle of `connect` and `defineChannel`, with RxJS and without zod, minified and gzipped',
  unit: 'kB',
  better: 'lower',
  contenders: Object.keys(ENTRIES),
  targets: [
    { of: 'actorwire', must: 12, aim: 8 },
    { of: 'actorwire', to: 'socket.io-client' },
  ],
  async measure({ contender }) {
    const { build } = await import('esbuild');
    // The settings of scripts/size.mjs, which is the check that can fail.
    const { outputFiles } = await build({
      stdin: {
        contents: ENTRIES[contender],
        resolveDir: fileURLToPath(new URL('.', import.meta.url)),
      },
      tsconfigRaw: {},
      external: ['zod'],
      bundle: true,
      minify: true,
      format: 'esm',
      platform: 'browser',
      target: 'es2022',
      write: false,
    });
    return gzipSync(outputFiles[0].contents, { level: 9 }).length / 1000;
  },
};
