export default {
  name: 'middleware',
  section: 'Actors and services',
  title: 'Retry, concurrency limit and timeout around an async function',
  unit: 'calls/s',
  better: 'higher',
  size: { warmUp: 500, duration: 1500 },
  smoke: { warmUp: 0, duration: 50 },
  contenders: ['actorwire', 'cockatiel', 'cockatiel without abortOnReturn'],
  targets: [
    { of: 'actorwire', to: 'cockatiel', must: 10, aim: 25 },
    { of: 'actorwire', to: 'cockatiel without abortOnReturn' },
  ],
  measure: ({ contender, size, start }) =>
    start(new URL('middleware.process.js', import.meta.url)).call(contender, size),
};
