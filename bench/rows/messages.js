import { skipWithoutPostgres, withPostgres } from '../lib/postgres.js';

const onPostgres = (method) => ({
  section: 'Entities',
  better: 'higher',
  skip: skipWithoutPostgres,
  measure: ({ contender, size, start }) =>
    withPostgres([], async ({ url }) => {
      const node = start(new URL('messages.process.js', import.meta.url));
      return node[method](contender, url, size);
    }),
});

export default [
  {
    ...onPostgres('flows'),
    name: 'messages-flows',
    title: 'Flows of three saved steps on Postgres, 200 in flight',
    unit: 'flows/s',
    size: { callers: 200, warmUp: 2000, duration: 4000 },
    smoke: { callers: 5, warmUp: 0, duration: 0 },
    contenders: ['actorwire', 'DBOS'],
    targets: [{ of: 'actorwire', to: 'DBOS', must: 5, aim: 12 }],
  },
  {
    ...onPostgres('queues'),
    name: 'messages-ordered',
    title: 'Saved messages on Postgres, in order over 200 receivers',
    unit: 'messages/s',
    size: { receivers: 200, each: 20, warmUp: 2000, duration: 4000 },
    smoke: { receivers: 5, each: 3, warmUp: 0, duration: 0 },
    contenders: ['actorwire', 'graphile-worker'],
    targets: [{ of: 'actorwire', to: 'graphile-worker', must: 10, aim: 30 }],
  },
];
