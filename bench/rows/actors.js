const PROCESS = new URL('actors.process.js', import.meta.url);

const speed = {
  section: 'Actors and services',
  unit: 'messages/s',
  better: 'higher',
  size: { warmUp: 500, duration: 1500 },
  smoke: { warmUp: 0, duration: 50 },
};

const tell = (batch, limits) => ({
  ...speed,
  targets: [{ of: 'actorwire', to: 'XState', ...limits }],
  size: { ...speed.size, batch },
  smoke: { ...speed.smoke, batch: Math.min(batch, 20_000) },
  contenders: ['actorwire', 'XState'],
  measure: ({ contender, size, start }) => start(PROCESS).tell(contender, size),
});

export default [
  {
    ...tell(1000, { must: 1.5, aim: 3 }),
    name: 'tell-batches',
    title: '`tell` until handled, in batches of 1,000',
  },
  { ...tell(1e6), name: 'tell-backlog', title: '`tell` until handled, a backlog of a million' },
  {
    ...speed,
    name: 'ask',
    title: '`await ask`, one at a time',
    contenders: ['actorwire', 'nact', 'a bare queue'],
    targets: [
      { of: 'actorwire', to: 'a bare queue', must: 0.5 },
      // This ratio differs too much between machines to be a target.
      { of: 'actorwire', to: 'nact' },
    ],
    measure: ({ contender, size, start }) => start(PROCESS).ask(contender, size),
  },
  {
    name: 'idle-actors',
    section: speed.section,
    title: 'Heap per idle actor, at 100,000',
    unit: 'bytes',
    better: 'lower',
    size: { actors: 100_000 },
    smoke: { actors: 2000 },
    contenders: ['actorwire', 'XState'],
    targets: [{ of: 'actorwire', to: 'XState', must: 1 / 3, aim: 1 / 8 }],
    measure: ({ contender, size, start }) => start(PROCESS).idle(contender, size),
  },
];
