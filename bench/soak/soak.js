import { setTimeout as sleep } from 'node:timers/promises';
import { check } from '../lib/check.js';
import { withProcesses } from '../lib/processes.js';
import { table } from '../lib/report.js';

const SAMPLES = 40;
const PRINT_EVERY = 4;
const KIB = 1024;

/** What is watched, and how far it may grow from the third quarter of the soak to the fourth. */
const SERIES = [
  { name: 'Server heap', read: ({ server }) => server.heapUsed, allowed: 512 * KIB },
  { name: 'Server buffers', read: ({ server }) => server.external, allowed: 1024 * KIB },
  { name: 'Client heap', read: ({ load }) => load.heapUsed, allowed: 512 * KIB },
];

const megabytes = (bytes) => `${(bytes / KIB / KIB).toFixed(2)} MiB`;
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** Runs the soak, prints what it saw, and tells whether it passed. */
export async function soak({ smoke, seconds = smoke ? 3 : 300, markdown }) {
  console.error(`\nsoak: ${seconds} s, memory after garbage collection`);
  const duration = 1000 * seconds;
  let outcome;
  try {
    const options = { timeout: duration + 60_000 };
    outcome = await withProcesses(options, (start) => run(start, duration, smoke));
  } catch (error) {
    console.error(`FAILED\n${error.stack}`);
    return false;
  }
  const { samples, counts } = outcome;
  if (markdown) {
    const lines = samples.filter((_, index) => (index + 1) % PRINT_EVERY === 0).map(cellsOf);
    console.log(`\n## Soak\n\n${table([['Time', ...SERIES.map((s) => s.name)], ...lines], true)}`);
  }
  console.log(`\n${describe(counts)}`);
  // A few seconds show that it runs and counts right, but not where the memory is heading.
  return smoke || judge(samples, markdown);
}

async function run(start, duration, smoke) {
  // A reading stops both processes, so a short soak takes fewer. Each quarter has as many.
  const sampleCount = Math.min(SAMPLES, 4 * Math.ceil(duration / 30_000));
  const server = start(new URL('server.js', import.meta.url));
  const load = start(new URL('load.js', import.meta.url));
  // Sessions and the replay log fill until this age, which at five minutes is the default.
  await load.begin(await server.listen({ maxAge: Math.max(0.4 * duration, 10_000) }));
  const began = performance.now();
  const samples = [];
  console.error(['Time', ...SERIES.map(({ name }) => name)].map(column).join(''));
  for (let count = 1; count <= sampleCount; count++) {
    await sleep(Math.max(0, began + (count * duration) / sampleCount - performance.now()));
    const time = performance.now() - began;
    samples.push({ time, server: await server.memory(2), load: await load.memory(2) });
    console.error(cellsOf(samples.at(-1)).map(column).join(''));
  }
  const sent = await load.finish();
  const served = await server.finish();
  await load.residentHas(served.broadcasts);
  await load.residentHasStreams(served.ticks);
  check('Sources started', served.sources, 2 * sent.visits);
  // A source outlives a client that vanished by ten seconds, which is too long for a smoke run.
  if (!smoke) await server.streamsAreIdle();
  check('Commands', served.commands, sent.commands);
  check('Some actor restarted and some client resumed', served.restarts * sent.resumes > 0, true);
  return { samples, counts: { ...sent, ...served } };
}

const column = (text) => text.padStart(16);

function cellsOf(sample) {
  return [
    `${Math.round(sample.time / 1000)} s`,
    ...SERIES.map(({ read }) => megabytes(read(sample))),
  ];
}

function describe({ visits, resumes, broadcasts, restarts, deafDropped, ticks, sources }) {
  return (
    `${visits} clients came and went, ${resumes} resumed, ${broadcasts} messages were broadcast, ` +
    `and an actor restarted ${restarts} times. Plain clients dropped for not reading: ${deafDropped}. ` +
    `As many clients watched streams, over ${ticks} ticks, with ${sources} sources and ${visits} entities.`
  );
}

function judge(samples, markdown) {
  const quarter = samples.length / 4;
  const verdicts = SERIES.map(({ name, read, allowed }) => {
    const values = samples.map(read);
    const growth = median(values.slice(-quarter)) - median(values.slice(-2 * quarter, -quarter));
    return { name, growth, allowed, isLevel: growth <= allowed };
  });
  const lines = verdicts.map(({ name, growth, allowed, isLevel }) => [
    name,
    megabytes(growth),
    megabytes(allowed),
    isLevel ? 'level' : 'GROWS',
  ]);
  const heading = ['Memory', 'From third quarter to fourth', 'Allowed', 'Verdict'];
  console.log(`\n${table([heading, ...lines], markdown)}`);
  return verdicts.every(({ isLevel }) => isLevel);
}
