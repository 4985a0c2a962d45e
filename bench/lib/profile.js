import { mkdir, writeFile } from 'node:fs/promises';
import { Session } from 'node:inspector/promises';
import { basename } from 'node:path';
import { fileURLToPath } from 'node:url';

const FOLDER = new URL('../profiles/', import.meta.url);
const LINES = 15;

/** Samples this thread until `save`, which writes the profile and prints its busiest functions. */
export async function startProfiler() {
  const session = new Session();
  session.connect();
  await session.post('Profiler.enable');
  await session.post('Profiler.setSamplingInterval', { interval: 250 });
  await session.post('Profiler.start');
  return {
    async save(name) {
      const { profile } = await session.post('Profiler.stop');
      session.disconnect();
      const file = new URL(`${name.replace(/[^\w.]+/g, '-')}.cpuprofile`, FOLDER);
      await mkdir(FOLDER, { recursive: true });
      await writeFile(file, JSON.stringify(profile));
      console.error(['', `    ${fileURLToPath(file)}`, ...busiest(profile)].join('\n'));
    },
  };
}

function busiest({ nodes }) {
  const hits = new Map();
  let total = 0;
  for (const { callFrame, hitCount = 0 } of nodes) {
    const { functionName, url, lineNumber } = callFrame;
    if (functionName === '(idle)') continue;
    const place = `${functionName || '(anonymous)'} ${url && `${basename(url)}:${lineNumber + 1}`}`;
    hits.set(place, (hits.get(place) ?? 0) + hitCount);
    total += hitCount;
  }
  return [...hits]
    .sort((a, b) => b[1] - a[1])
    .slice(0, LINES)
    .map(([place, count]) => `${((100 * count) / total).toFixed(1).padStart(9)}%  ${place}`);
}
