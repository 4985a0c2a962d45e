import { animationFrames, interval, pairwise, timeInterval } from 'rxjs';
import { Chart } from './chart.js';
import { byId, inputById, setText } from './dom.js';
import { Bench } from './lab-bench.js';
import { choices } from './lab-layers.js';
import { showStack } from './lab-stack.js';

const SAMPLE_PERIOD = 500;

/** The service lab: a stack of layers, a load to put on it, and charts of what comes out. */
export function showLab(): void {
  const bench = new Bench();
  bench.use(choices);
  showStack(byId('stack'), choices, () => bench.use(choices));

  let callsPerSecond = 0;
  follow('load', '/s', (value) => (callsPerSecond = value));
  follow('failure', ' %', (value) => (bench.failureRate = value / 100));

  // Frames stop in a hidden tab, and so does the load.
  let owed = 0;
  animationFrames()
    .pipe(pairwise())
    .subscribe(([before, now]) => {
      owed += (callsPerSecond * Math.min(now.elapsed - before.elapsed, SAMPLE_PERIOD)) / 1000;
      for (; owed >= 1; owed--) bench.call();
    });

  showResults(bench);
}

function follow(id: string, unit: string, use: (value: number) => void): void {
  const slider = inputById(id);
  const read = (): void => {
    use(slider.valueAsNumber);
    setText(byId(`${id}-value`), slider.value + unit);
  };
  slider.addEventListener('input', read);
  read();
}

function showResults(bench: Bench): void {
  const shape = { height: 150, maxSilence: 4 * SAMPLE_PERIOD, fromZero: true };
  const outcomes = new Chart({
    ...shape,
    label: 'Calls per second by outcome',
    series: [
      { name: 'answered', tone: 'green' },
      { name: 'retries', tone: 'blue' },
      { name: 'shed', tone: 'orange' },
      { name: 'failed', tone: 'red' },
      { name: 'dropped', tone: 'violet' },
    ],
  });
  const latency = new Chart({
    ...shape,
    label: 'Latency of answered calls',
    series: [
      { name: 'median', tone: 'green' },
      { name: '95th percentile', tone: 'violet' },
    ],
  });
  byId('outcomes').append(outcomes.element);
  byId('latency').append(latency.element);

  interval(SAMPLE_PERIOD)
    .pipe(timeInterval())
    .subscribe(({ interval: elapsed }) => {
      const { latencies, counts } = bench.takeSample();
      const rate = (count: number): number => (count * 1000) / Math.max(elapsed, 1);
      latencies.sort((a, b) => a - b);
      const quantile = (q: number) => latencies[Math.floor(latencies.length * q)] ?? null;

      const { answered, retries, shed, failed, dropped } = counts;
      outcomes.add(Date.now(), ...[answered, retries, shed, failed, dropped].map(rate));
      latency.add(Date.now(), quantile(0.5), quantile(0.95));
      for (const [id, count] of Object.entries(counts)) setText(byId(id), rate(count));
      setText(byId('p95'), quantile(0.95) ?? '–');
      setText(byId('in-flight'), bench.inFlight);
    });
}
