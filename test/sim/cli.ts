/* `npm run sim`. docs/architecture.md describes its options. */
import { createHash } from 'node:crypto';
import { parseArgs } from 'node:util';
import { simulate } from './run.js';

const { values } = parseArgs({
  options: {
    seed: { type: 'string', default: '1' },
    count: { type: 'string', default: '1' },
    nodes: { type: 'string' },
    with: { type: 'string' },
    without: { type: 'string' },
    trace: { type: 'boolean' },
    wire: { type: 'boolean' },
    brief: { type: 'boolean' },
    counts: { type: 'boolean' },
  },
});

function wholeNumber(name: 'seed' | 'count' | 'nodes', min: number): number {
  const value = Number(values[name]);
  if (Number.isSafeInteger(value) && value >= min) return value;
  console.error(`--${name} must be a whole number of at least ${min}.`);
  return process.exit(2);
}

const first = wholeNumber('seed', 0);
const count = wholeNumber('count', 1);
const options = {
  ...(values.nodes !== undefined && { nodes: wholeNumber('nodes', 1) }),
  with: values.with?.split(',') ?? [],
  without: values.without?.split(',') ?? [],
  wire: !!values.wire,
};
// Stacks take much of a run's time, and the replay of a single seed shows them.
Error.stackTraceLimit = count > 1 ? 0 : 30;
const hash = createHash('sha256');
const counts = new Map<string, number>();
const cpuAtStart = process.cpuUsage();
let [failures, virtualTime] = [0, 0];

for (let seed = first; seed < first + count; seed++) {
  const world = await simulate(seed, options);
  const { trace, failure, features } = world;
  hash.update(trace.hash());
  virtualTime += world.now;
  for (const [what, times] of world.counts) counts.set(what, (counts.get(what) ?? 0) + times);
  if (values.trace || values.wire) console.log(trace.all().join('\n'));
  if (!failure) continue;
  failures++;
  console.log(`Seed ${seed} breaks "${failure.check}": ${failure.detail}`);
  if (values.brief) continue;
  const chosen = [...features].flatMap(([feature, isOn]) => (isOn ? [feature] : []));
  console.log(`It has ${world.nodeCount} node(s), with ${chosen.join(',')}`);
  console.log(
    `${trace.last((line) => failure.about.some((text) => line.includes(text))).join('\n')}\n`,
  );
}

if (values.counts)
  for (const what of [...counts.keys()].sort()) console.log(`${what}: ${counts.get(what)}`);
const { user, system } = process.cpuUsage(cpuAtStart);
const speed = (count / ((user + system) / 1e6)).toFixed(1);
const length = Math.round(virtualTime / count / 1000);
console.log(
  `${count - failures} of ${count} seeds hold, at ${speed} a second of CPU and ${length} virtual seconds each.`,
);
console.log(hash.digest('hex'));
process.exitCode = failures > 0 ? 1 : 0;
