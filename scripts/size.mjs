// Weighs what a page ships: the client, RxJS and a small contract, minified and gzipped.
import { ROOT } from './entries.mjs';
import { MAX_BYTES, pageWith, TARGET_BYTES, weigh } from './page-bundle.mjs';

const kB = (bytes) => `${(bytes / 1000).toFixed(2)} kB`;
const sizes = ({ minified, gzipped }) => `${kB(minified)} minified, ${kB(gzipped)} gzipped`;

const mini = await weigh(pageWith('zod/mini'), ROOT);
const full = await weigh(pageWith('zod'), ROOT);

const weights = new Map();
for (const [path, { bytesInOutput }] of Object.entries(mini.modules)) {
  const name = /node_modules\/([^/]+)/.exec(path)?.[1] ?? path;
  weights.set(name, (weights.get(name) ?? 0) + bytesInOutput);
}
console.log('The biggest modules, minified:');
for (const [name, bytes] of [...weights].sort((a, b) => b[1] - a[1]).slice(0, 15)) {
  console.log(`${kB(bytes).padStart(10)}  ${name}`);
}

console.log(
  `A page with zod/mini: ${sizes(mini)} (target ${kB(TARGET_BYTES)}, limit ${kB(MAX_BYTES)})`,
);
console.log(`A page with zod: ${sizes(full)}`);
if (mini.gzipped > MAX_BYTES) process.exitCode = 1;
