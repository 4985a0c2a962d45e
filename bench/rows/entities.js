import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { skipWithoutRedis, withRedis } from './redis.js';

const PROCESS = new URL('entities.process.js', import.meta.url);

const speed = {
  section: 'Entities',
  unit: 'calls/s',
  better: 'higher',
  size: { warmUp: 1000, duration: 2000 },
  smoke: { warmUp: 0, duration: 50 },
};

/** Runs `work` with the path of a database that does not exist yet. */
export async function withFile(work) {
  const folder = await mkdtemp(join(tmpdir(), 'actorwire-bench-'));
  try {
    return await work(join(folder, 'entities.db'));
  } finally {
    await rm(folder, { recursive: true });
  }
}

const saved = (name, ids, what) => ({
  ...speed,
  name: `entities-saved-${name}`,
  title: `Saved calls on SQLite, from 1,000 callers to ${what}`,
  size: { ...speed.size, callers: 1000, ids },
  smoke: { ...speed.smoke, callers: 20, ids: Math.min(ids, 20) },
  contenders: ['actorwire', 'a transaction for each call'],
  targets: [{ of: 'actorwire', to: 'a transaction for each call', must: 5, aim: 15 }],
  measure: ({ contender, size, start }) =>
    withFile((file) => start(PROCESS).saved(contender, file, size)),
});

export default [
  saved('many', 1000, '1,000 entities'),
  saved('one', 1, 'one entity'),
  {
    ...speed,
    name: 'entities-read',
    title: 'A call that changes nothing, to a running entity',
    contenders: ['actorwire', 'a plain actor'],
    targets: [{ of: 'actorwire', to: 'a plain actor', must: 0.5, aim: 1 }],
    measure: ({ contender, size, start }) => start(PROCESS).read(contender, size),
  },
  {
    ...speed,
    name: 'entities-remote',
    title: 'Calls to an owner on another node, 64 in flight',
    size: { ...speed.size, callers: 64 },
    contenders: ['actorwire', 'Socket.IO'],
    targets: [{ of: 'actorwire', to: 'Socket.IO', must: 1, aim: 3 }],
    skip: skipWithoutRedis,
    measure: ({ contender, size, start }) =>
      withRedis(async (url) => {
        const [owner, caller] = [start(PROCESS), start(PROCESS)];
        await owner.join(contender, url, 'owner');
        await caller.join(contender, url, 'caller');
        return caller.callOwner(size);
      }),
  },
  {
    name: 'entities-idle',
    section: speed.section,
    title: 'Heap after 100,000 ids have been used and have gone idle, over the heap before',
    unit: '×',
    better: 'lower',
    size: { ids: 100_000 },
    smoke: { ids: 1000 },
    contenders: ['actorwire'],
    targets: [{ of: 'actorwire', must: 1.1 }],
    measure: ({ size, start }) => withFile((file) => start(PROCESS).idle(file, size)),
  },
];
