// Weighs what a page pays for the client: with RxJS and without zod, minified and gzipped.
import { gzipSync } from 'node:zlib';
import { build } from 'esbuild';
import { ROOT } from './entries.mjs';

const MAX_BYTES = 12_000;
const kB = (bytes) => `${(bytes / 1000).toFixed(2)} kB`;

const { outputFiles, metafile } = await build({
  stdin: { contents: "export { connect, defineChannel } from 'actorwire';", resolveDir: ROOT },
  absWorkingDir: ROOT,
  // Without this, the `paths` of tsconfig.json would lead to src/ instead of the build.
  tsconfigRaw: {},
  external: ['zod'],
  bundle: true,
  minify: true,
  format: 'esm',
  platform: 'browser',
  target: 'es2022',
  metafile: true,
  write: false,
});

const weights = new Map();
for (const [path, { bytesInOutput }] of Object.entries(Object.values(metafile.outputs)[0].inputs)) {
  const name = /node_modules\/([^/]+)/.exec(path)?.[1] ?? path;
  weights.set(name, (weights.get(name) ?? 0) + bytesInOutput);
}
console.log('The biggest modules, minified:');
for (const [name, bytes] of [...weights].sort((a, b) => b[1] - a[1]).slice(0, 15)) {
  console.log(`${kB(bytes).padStart(10)}  ${name}`);
}

const { contents } = outputFiles[0];
const gzipped = gzipSync(contents, { level: 9 }).length;
console.log(
  `connect and defineChannel: ${kB(contents.length)} minified, ${kB(gzipped)} gzipped (limit ${kB(MAX_BYTES)})`,
);
if (gzipped > MAX_BYTES) process.exitCode = 1;
