import { readdir } from 'node:fs/promises';
import { withProcesses } from './processes.js';
import { figure } from './report.js';

const FOLDER = new URL('../rows/', import.meta.url);
const RUN_TIMEOUT = 180_000;

/** The rows of every rows/name.js. Files such as rows/name.server.js are their processes. */
export async function findRows() {
  const files = (await readdir(FOLDER)).filter((file) => /^[^.]+\.js$/.test(file)).sort();
  const modules = await Promise.all(files.map((file) => import(new URL(file, FOLDER))));
  return modules.flatMap((module) => module.default);
}

/** Runs the contenders in turn, `runs` times, and gives each one's median. */
export async function measureRow(row, { runs, only, smoke, profile }) {
  const size = smoke ? { ...row.size, ...row.smoke } : row.size;
  const samples = new Map();
  const skipped = new Map();
  for (const contender of row.contenders.filter((name) => name.includes(only))) {
    const reason = await row.skip?.(contender);
    if (reason) console.error(`  ${contender} is skipped: ${reason}`);
    if (reason) skipped.set(contender, reason);
    else samples.set(contender, []);
  }
  const order = [...samples.keys()];
  for (let run = 1; run <= runs; run++, order.reverse()) {
    for (const contender of order) {
      process.stderr.write(`  ${run}/${runs} ${contender.padEnd(32)} `);
      try {
        const sample = await measureOnce(row, contender, size, profile);
        samples.get(contender).push(sample);
        console.error(smoke ? 'ok' : `${figure(sample.value)} ${row.unit}`);
      } catch (error) {
        console.error(`FAILED\n${error.stack}`);
        return { row, error, figures: new Map(), skipped };
      }
    }
  }
  const figures = new Map([...samples].map(([contender, all]) => [contender, summarise(all)]));
  return { row, figures, skipped };
}

async function measureOnce(row, contender, size, profile) {
  const options = { timeout: RUN_TIMEOUT, profile: profile && `${row.name}.${contender}` };
  const result = await withProcesses(options, (start) => row.measure({ contender, size, start }));
  const sample = typeof result === 'number' ? { value: result } : result;
  if (!Number.isFinite(sample?.value)) throw new Error(`It measured ${sample?.value}.`);
  return sample;
}

function summarise(samples) {
  const sorted = samples.toSorted((a, b) => a.value - b.value);
  const [below, above] = [sorted[(sorted.length - 1) >> 1], sorted[sorted.length >> 1]];
  return {
    median: (below.value + above.value) / 2,
    min: sorted[0].value,
    max: sorted.at(-1).value,
    note: below.note ?? '',
  };
}
