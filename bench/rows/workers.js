const CONTENDERS = {
  'actorwire, 2 workers': ['actorwire', 2],
  'actorwire, 1 worker': ['actorwire', 1],
  'bare threads, 2': ['bare', 2],
  'bare threads, 1': ['bare', 1],
};

export default {
  name: 'workers',
  section: 'Actors and services',
  title: 'A CPU-bound job on two workers and on one',
  unit: 'jobs/s',
  better: 'higher',
  size: { jobs: 100, steps: 4_000_000, warmUp: 1, duration: 1500 },
  smoke: { jobs: 8, steps: 10_000, warmUp: 0, duration: 0 },
  contenders: Object.keys(CONTENDERS),
  targets: [
    { of: 'actorwire, 2 workers', to: 'actorwire, 1 worker', must: 1.7 },
    // What the machine allows.
    { of: 'bare threads, 2', to: 'bare threads, 1' },
  ],
  measure: ({ contender, size, start }) =>
    start(new URL('workers.process.js', import.meta.url)).run(...CONTENDERS[contender], size),
};
