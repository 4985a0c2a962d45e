import { ActorSystem } from 'actorwire';
import { Entity, memoryStore, spawnEntities } from 'actorwire/entities';
import { redisPlacement } from 'actorwire/redis';
import { expect, onTestFinished, test } from 'vitest';
import * as z from 'zod';
import { EntityTables } from '../../src/inspector/entity-tables.js';
import { findRedis, startRedis } from '../support/redis.js';
import { spawnParcels } from './support.js';

function startNode(options?: Parameters<typeof spawnParcels>[1]) {
  const system = new ActorSystem();
  system.errors$.subscribe();
  onTestFinished(() => system.shutdown());
  const { parcels, depots } = spawnParcels(system, options);
  return { system, parcels, depots, tables: new EntityTables([parcels, depots] as never) };
}

const parcel = { step: 'new', weight: 1, note: '' };

test.skipIf(!findRedis("The inspector's owners"))(
  "it names an entity's owner on another node, and claims none by looking",
  async () => {
    const { url } = await startRedis();
    const store = memoryStore();
    const join = () => startNode({ store, placement: redisPlacement({ url }) });
    const [here, there] = [join(), join()];
    const ownerOf = async (node: typeof here, id: string) =>
      (await node.tables.details('parcel', id)).owner;
    await here.parcels.get('mine').ask('set', parcel);
    expect(await ownerOf(here, 'p1')).toBe('None, since it is not running');

    await there.parcels.get('p1').ask('set', parcel);
    const own = await ownerOf(there, 'p1');
    expect(own).toMatch(/^This node, \S+$/);
    expect(await ownerOf(here, 'p1')).toBe(own.replace('This', 'Another'));
  },
);

test('a state that cannot be read is shown as it is stored, with the reason', async () => {
  const store = memoryStore();
  const { system, parcels } = startNode({ store });
  await parcels.get('p1').ask('set', parcel);
  await parcels.close();
  class Counter extends Entity<Counter, number> {}
  const options = { store, state: z.int(), initial: () => 0 };
  const counters = spawnEntities(system, 'parcel', () => new Counter(), options);
  expect(await new EntityTables([counters] as never).details('parcel', 'p1')).toMatchObject({
    state: expect.stringContaining('"step":"new"'),
    problem: expect.stringContaining('migrate'),
  });
});

test('pages of parked messages run on from one name to the next', async () => {
  const nodes = [startNode(), startNode()];
  for (const { system, parcels } of nodes) {
    await Promise.all(
      Array.from({ length: 20 }, (_, n) => parcels.get(`p${n}`).ask('post', 'east', 'note')),
    );
    await system.settled();
  }
  const tables = new EntityTables(nodes.map(({ depots }) => depots) as never);
  const first = (await tables.parked(undefined)).slice(0, 25);
  const second = await tables.parked(first.at(-1));
  expect(second).toHaveLength(15);
  expect(new Set([...first, ...second].map(({ messageId }) => messageId)).size).toBe(40);
});
