import { readdir } from 'node:fs/promises';
import { withProcesses } from './processes.js';
import { figure, isOurs } from './report.js';

const BENCH = new URL('../', import.meta.url);
const FOLDER = new URL('rows/', BENCH);
const RUN_TIMEOUT = 180_000;

/** The rows of every rows/name.js. Files such as rows/name.server.js are their processes. */
export async function findRows() {
  const files = (await readdir(FOLDER)).filter((file) => /^[^.]+\.js$/.test(file)).sort();
  const modules = await Promise.all(files.map((file) => import(new URL(file, FOLDER))));
  return modules.flatMap((module) => module.default);
}

/**
 * Runs the contenders in turn, `runs` times, and gives each one's median. With `beside`, each of
 * actorwire's contenders also runs on that commit's build, under the name `contender at commit`.
 */
export async function measureRow(row, { runs, only, smoke, profile, beside }) {
  const size = smoke ? { ...row.size, ...row.smoke } : row.size;
  const skipped = new Map();
  const targets = [...row.targets];
  let entrants = [];
  for (const contender of row.contenders.filter((name) => name.includes(only))) {
    const reason = await row.skip?.(contender);
    if (reason) {
      console.error(`  ${contender} is skipped: ${reason}`);
      skipped.set(contender, reason);
      continue;
    }
    entrants.push({ name: contender, contender, folder: BENCH, samples: [] });
    if (!beside || !isOurs(contender)) continue;
    const name = `${contender} at ${beside.name}`;
    entrants.push({ name, contender, folder: beside.folder, samples: [] });
    targets.push({ of: contender, to: name, must: row.better === 'lower' ? 1.1 : 0.9 });
  }
  const count = row.isExact ? 1 : runs;
  for (let run = 1; run <= count; run++) {
    for (const entrant of run % 2 ? entrants : entrants.toReversed()) {
      process.stderr.write(`  ${run}/${count} ${entrant.name.padEnd(36)} `);
      try {
        const sample = await measureOnce(row, entrant, size, profile);
        entrant.samples.push(sample);
        console.error(smoke ? 'ok' : `${figure(sample.value)} ${row.unit}`);
      } catch (error) {
        if (entrant.folder === BENCH) {
          console.error(`FAILED\n${error.stack}`);
          return { row, error, targets, figures: new Map(), skipped };
        }
        // An older commit may lack what the row uses.
        skipped.set(entrant.name, error.message.split('\n')[0]);
        console.error(`skipped: ${skipped.get(entrant.name)}`);
        entrants = entrants.filter((other) => other !== entrant);
      }
    }
  }
  const figures = new Map(entrants.map(({ name, samples }) => [name, summarise(samples)]));
  return { row, targets, figures, skipped };
}

async function measureOnce(row, { name, contender, folder }, size, profile) {
  const options = { timeout: RUN_TIMEOUT, profile: profile && `${row.name}.${name}` };
  const result = await withProcesses(options, (startAt) => {
    const start = (url) => startAt(new URL(url.href.slice(BENCH.href.length), folder));
    return row.measure({ contender, size, start, folder });
  });
  const sample = typeof result === 'number' ? { value: result } : result;
  if (!Number.isFinite(sample?.value)) throw new Error(`It measured ${sample?.value}.`);
  return sample;
}

function summarise(samples) {
  const sorted = samples.toSorted((a, b) => a.value - b.value);
  const [below, above] = [sorted[(sorted.length - 1) >> 1], sorted[sorted.length >> 1]];
  return {
    median: (below.value + above.value) / 2,
    runs: sorted.length,
    min: sorted[0].value,
    max: sorted.at(-1).value,
    note: below.note ?? '',
  };
}
