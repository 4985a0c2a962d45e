import { skipWithoutPostgres, withPostgres } from '../lib/postgres.js';
import { withFile } from './entities.js';
import { skipWithoutRedis, withRedis } from './redis.js';
import { scale } from './scale.js';

const PROCESS = new URL('stores.process.js', import.meta.url);

const STORES = [
  ['SQLite', withFile, undefined],
  ['Postgres', (work) => withPostgres([], ({ url }) => work(url)), skipWithoutPostgres],
  ['Redis', withRedis, skipWithoutRedis],
];

export default STORES.flatMap(([store, withPlace, skip]) => {
  const row = (method, title, size) => {
    const name = `${method}-${store.toLowerCase()}`;
    const base = scale(
      name,
      `3,000 and 30,000 entities in ${store}: ${title}`,
      [3000, 40],
      (n, timing, start) =>
        withPlace(async (place) => {
          await start(PROCESS).fill(store, place, n);
          return start(PROCESS)[method](store, place, n, timing);
        }),
    );
    return { ...base, size: { ...base.size, ...size }, skip };
  };
  return [
    row('list', 'time per page of 100 by index'),
    row('idle', "an idle node's time in the store per second", { duration: 8000 }),
  ];
});
